//! The sync on a recording that can be read at any place. It leaves most samples for the workers to read.

use super::run::Stop;
use crate::Result;
use crate::dsp::stage::Stage;
use crate::dsp::stream::Chunk;
use crate::io::capture::Reader;
use crate::receiver::sync::networks::Follow;
use crate::receiver::sync::uplink::{Segment, UplinkSync};

/// Seeks are so quick that handing each on by itself would show.
const SEEKS_AT_ONCE: usize = 8;

pub struct FileSync<P> {
    reader: Reader,
    sync: UplinkSync,
    /// What follows the last sample.
    closing: Option<Chunk>,
    /// Is told how many samples have been passed.
    progress: P,
    stop: Stop,
    has_ended: bool,
}

impl<P: FnMut(u64)> FileSync<P> {
    pub fn new(
        reader: Reader,
        follow: Follow,
        closing: Option<Chunk>,
        progress: P,
        stop: Stop,
    ) -> Self {
        Self {
            sync: UplinkSync::following(follow, 0, reader.antennas()),
            reader,
            closing,
            progress,
            stop,
            has_ended: false,
        }
    }

    fn seek(&mut self, segments: &mut Vec<Segment>) -> Option<()> {
        let end = self.sync.seek(&self.reader.store()?, segments)?;
        (self.progress)(self.reader.skip_to(end));
        Some(())
    }

    /// Tells whether there may be more.
    fn step(&mut self, segments: &mut Vec<Segment>) -> Result<bool> {
        if !self.stop.is_requested() {
            if (0..SEEKS_AT_ONCE)
                .map_while(|_| self.seek(segments))
                .count()
                > 0
            {
                return Ok(true);
            }
            if let Some(chunk) = self.reader.next().transpose()? {
                (self.progress)((chunk.samples.len() / self.reader.antennas()) as u64);
                return self.sync.process(chunk, segments).map(|()| true);
            }
            segments.extend(self.sync.process_all(Vec::from_iter(self.closing.take()))?);
        }
        Ok(false)
    }
}

/// After an error come no segments, but those before it are all there.
impl<P: FnMut(u64)> Iterator for FileSync<P> {
    type Item = (Vec<Segment>, Result<()>);

    fn next(&mut self) -> Option<Self::Item> {
        let mut segments = Vec::new();
        let outcome = (!self.has_ended).then(|| self.step(&mut segments))?;
        self.has_ended = !matches!(outcome, Ok(true));
        // That names a frame that was cut.
        let ending = if self.has_ended {
            self.sync.finish(&mut segments)
        } else {
            Ok(())
        };
        Some((segments, outcome.and(ending)))
    }
}

#[cfg(test)]
mod tests {
    use ndarray::ArrayView2;
    use num_complex::Complex32;
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::random::{complex_normal, seeded};
    use crate::flowgraph::chain::tap::Tap;
    use crate::{CaptureOptions, Replay, Settings, transmit_to_samples};

    const ROUNDS: usize = 12;

    /// Two antennas, with a DC offset, that hear one device.
    fn air(settings: &Settings) -> Vec<[Complex32; 2]> {
        let rows = (0..ROUNDS).map(|round| vec![round as f64 / ROUNDS as f64; 96]);
        let sent = transmit_to_samples(settings, rows.collect());
        let mut rng = seeded(&[40]);
        let hear = |sent: Complex32| {
            [1.0, -0.5].map(|gain| sent * gain + 0.02 + complex_normal(&mut rng) * 0.01)
        };
        sent.unwrap().into_iter().map(hear).collect()
    }

    fn settings() -> Settings {
        let mut settings = Settings::default();
        settings.devices = 1;
        settings.seed = Some(1);
        settings
    }

    fn replay(air: &[[Complex32; 2]]) -> Replay {
        let options = CaptureOptions::default();
        Replay::from_samples(ArrayView2::from(air), &options).unwrap()
    }

    #[test]
    fn steady_frames_are_left_for_the_workers_to_read() {
        let tracks = replay(&air(&settings()))
            .capture
            .tracks()
            .cloned()
            .collect();
        let sync = FileSync::new(
            Reader::new(tracks, false),
            Follow::First,
            None,
            |_| {},
            Stop::default(),
        );
        let last_blocks = sync
            .flat_map(|(segments, _)| segments)
            .filter(|segment| matches!(segment, Segment::Unread(unread) if unread.index == 2));
        // The first shows no frame period, and the last has none after it.
        assert_eq!(last_blocks.count(), ROUNDS - 2);
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(24))]

        #[test]
        fn seeks_change_no_result_whatever_is_missing(from in 0usize..70_000, missing in 0usize..9000, invalid in 0usize..70_000) {
            let (settings, mut air) = (settings(), air(&settings()));
            air.drain(from..from + missing);
            air[invalid][1].re = f32::NAN;
            let [seeking, reading] = [Tap::default(), Tap::new(|_| {})].map(|tap| {
                let rounds = replay(&air).run_watched(&settings, |_| {}, tap, Tap::default());
                serde_json::to_string(&rounds.unwrap().collect::<Result<Vec<_>>>().unwrap()).unwrap()
            });
            prop_assert!(seeking.matches("\"ok\"").count() >= ROUNDS - 4);
            prop_assert_eq!(seeking, reading);
        }
    }
}
