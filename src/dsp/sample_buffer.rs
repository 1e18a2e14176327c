//! The unbroken samples that a stage still needs, held in the chunks that they came in.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use super::stream::recycle;
use crate::Result;

struct Stretch {
    start: i64,
    end: i64,
    /// May go on past the end.
    samples: Vec<Complex32>,
}

impl Stretch {
    /// Where the instant starts that is nearest to `sample`.
    fn index(&self, sample: i64, antennas: usize) -> usize {
        (sample.clamp(self.start, self.end) - self.start) as usize * antennas
    }
}

impl Drop for Stretch {
    fn drop(&mut self) {
        recycle(std::mem::take(&mut self.samples));
    }
}

/// A clone shares the samples, so a frame can be handed on without being copied.
#[derive(Clone, Default)]
pub struct SampleBuffer {
    antennas: usize,
    start: i64,
    end: i64,
    stretches: VecDeque<Arc<Stretch>>,
}

impl SampleBuffer {
    pub fn new(antennas: usize) -> Self {
        Self {
            antennas,
            start: 0,
            end: 0,
            stretches: VecDeque::new(),
        }
    }

    pub fn of(antennas: usize, start: i64, samples: Vec<Complex32>) -> Self {
        let mut buffer = Self::new(antennas);
        buffer.push(start, samples);
        buffer
    }

    pub fn antennas(&self) -> usize {
        self.antennas
    }

    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub fn start(&self) -> i64 {
        self.start
    }

    pub fn end(&self) -> i64 {
        self.end
    }

    /// Appends `samples`. After a gap it starts afresh.
    pub fn push(&mut self, start: i64, samples: Vec<Complex32>) {
        if start != self.end {
            self.start = start;
            self.stretches.clear();
        }
        self.end = start + (samples.len() / self.antennas) as i64;
        self.stretches.push_back(Arc::new(Stretch {
            start,
            end: self.end,
            samples,
        }));
    }

    /// Drops the samples, but keeps their memory for [`Self::refill`].
    pub fn forget(&mut self) {
        self.start = self.end;
    }

    /// Replaces all with the samples of `extent`, which `fill` writes. The memory is kept if no clone is left.
    pub fn refill(
        &mut self,
        antennas: usize,
        extent: Range<i64>,
        fill: impl FnOnce(&mut [Complex32]) -> Result<()>,
    ) -> Result<()> {
        let last = self.stretches.drain(..).next().and_then(Arc::into_inner);
        let mut samples = last.map_or(Vec::new(), |mut last| std::mem::take(&mut last.samples));
        let Range { start, end } = extent;
        let length = (end - start) as usize * antennas;
        samples.resize(length.max(samples.len()), Complex32::ZERO);
        self.forget();
        fill(&mut samples[..length])?;
        self.antennas = antennas;
        self.start = start;
        self.end = end;
        self.stretches.push_back(Arc::new(Stretch {
            start,
            end,
            samples,
        }));
        Ok(())
    }

    pub fn holds(&self, from: i64, count: usize) -> bool {
        from >= self.start && from + count as i64 <= self.end
    }

    /// Samples that it holds. They are copied only where they cross from one chunk into the next.
    pub fn slice(&self, from: i64, count: usize) -> Cow<'_, [Complex32]> {
        let to = from + count as i64;
        let first = self
            .stretches
            .partition_point(|stretch| stretch.end <= from);
        let mut parts = self
            .stretches
            .range(first..)
            .take_while(|stretch| stretch.start < to)
            .map(|stretch| {
                &stretch.samples
                    [stretch.index(from, self.antennas)..stretch.index(to, self.antennas)]
            });
        match parts.next().unwrap_or_default() {
            whole if whole.len() == count * self.antennas => Cow::Borrowed(whole),
            head => Cow::Owned([head].into_iter().chain(parts).collect::<Vec<_>>().concat()),
        }
    }

    /// One antenna's samples, for as much of `extent` as it holds.
    pub fn of_antenna(
        &self,
        antenna: usize,
        extent: Range<i64>,
    ) -> impl Iterator<Item = Complex32> {
        let from = extent.start.max(self.start);
        self.stretches.iter().flat_map(move |stretch| {
            let [first, end] =
                [from, extent.end.max(from)].map(|sample| stretch.index(sample, self.antennas));
            stretch.samples[first..end]
                .chunks_exact(self.antennas)
                .map(move |instant| instant[antenna])
        })
    }

    pub fn discard_before(&mut self, sample: i64) {
        self.start = sample.clamp(self.start, self.end);
        while self
            .stretches
            .pop_front_if(|stretch| stretch.end <= self.start)
            .is_some()
        {}
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(128))]

        #[test]
        fn a_slice_is_the_same_however_the_samples_were_chunked(lengths in prop::collection::vec(0i64..9, 1..20), from in 0i64..60, count in 0usize..30) {
            let samples = |from: i64, count: i64| (2 * from..2 * (from + count)).map(|index| Complex32::from(index as f32)).collect::<Vec<_>>();
            let mut buffer = SampleBuffer::new(2);
            lengths.iter().for_each(|&length| buffer.push(buffer.end(), samples(buffer.end(), length)));
            buffer.discard_before(from / 2);
            prop_assume!(buffer.holds(from, count));
            prop_assert_eq!(buffer.slice(from, count).into_owned(), samples(from, count as i64));
        }
    }
}
