//! The shared codewords: the paper's L × Q matrix P.

use std::f64::consts::TAU;
use std::fmt;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use ndarray::{Array2, ArrayView2, ShapeBuilder};
use num_complex::{Complex32, Complex64};
use serde::{Deserialize, Serialize};

use super::mark::MARKS;
use super::spread;
use crate::choices::choices;
use crate::dsp::hermitian::to_single;
use crate::dsp::kernels::{add_multiplied, multiply, row_major};
use crate::dsp::random::Shared;
use crate::dsp::{Lanes, Row, as_lanes, as_lanes_mut};
use crate::error::check_range;
use crate::wording::{LEVELS, PREAMBLE_LENGTH};
use crate::{Error, Result};

choices! {
    /// The family that codewords are taken from.
    pub enum Codewords {
        /// The top left corner of one fixed complex Gaussian matrix, for any L and Q.
        Gaussian = "gaussian",
        /// Columns of the L × L DFT matrix: orthogonal, and only for L ≥ Q.
        Dft = "dft",
        /// Spread far apart, for a short L and the signature receiver. L times Q is at most 4,096.
        Spread = "spread",
    }
}

pub const PREAMBLE_LENGTHS: RangeInclusive<usize> = 1..=1024;
pub const ALLOWED_LEVELS: RangeInclusive<usize> = 2..=1024;

/// All that is needed to build a codebook.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CodebookId {
    pub codewords: Codewords,
    /// The paper's L.
    pub preamble_length: usize,
    /// The paper's Q.
    pub levels: usize,
    /// Whether the codewords of the [marks](super::mark) follow those of the levels.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_marks: bool,
}

impl CodebookId {
    pub fn new(codewords: Codewords, preamble_length: usize, levels: usize) -> Self {
        Self {
            codewords,
            preamble_length,
            levels,
            has_marks: false,
        }
    }

    /// The same with the marks, unless the family has no codewords left for them.
    pub fn with_marks(self) -> Self {
        let is_full =
            self.codewords == Codewords::Dft && self.levels + MARKS > self.preamble_length;
        Self {
            has_marks: !is_full,
            ..self
        }
    }

    /// What tells the levels' codewords apart. Only spread ones move to make room for the marks.
    pub fn of_levels(self) -> Self {
        Self {
            has_marks: self.has_marks && self.codewords == Codewords::Spread,
            ..self
        }
    }

    /// Of the levels and the marks.
    fn codeword_count(self) -> usize {
        self.levels + MARKS * usize::from(self.has_marks)
    }

    pub fn validate(&self) -> Result<()> {
        let Self {
            codewords,
            preamble_length,
            levels,
            ..
        } = *self;
        check_range(
            format!("{} (L)", PREAMBLE_LENGTH.name()),
            preamble_length,
            PREAMBLE_LENGTHS,
        )?;
        check_range("levels (Q)", levels, ALLOWED_LEVELS)?;
        if codewords == Codewords::Dft && levels > preamble_length {
            return Err(Error::setting(format!(
                "there are only {preamble_length} DFT codewords for {levels} levels: \
                 raise {PREAMBLE_LENGTH} or use Gaussian codewords"
            )));
        }
        if codewords == Codewords::Spread && levels * preamble_length > spread::MAX_ENTRIES {
            return Err(Error::setting(format!(
                "spread codewords need {PREAMBLE_LENGTH} times {LEVELS} to be at most {}: lower one, or use Gaussian codewords",
                spread::MAX_ENTRIES
            )));
        }
        Ok(())
    }
}

impl fmt::Display for CodebookId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "L={}, Q={}, {:?} codewords",
            self.preamble_length, self.levels, self.codewords
        )?;
        if self.of_levels().has_marks {
            formatter.write_str(" with marks")?;
        }
        Ok(())
    }
}

/// The paper's P: Q codewords of length L and unit norm, the same in every release.
#[derive(Debug)]
pub struct Codebook {
    id: CodebookId,
    /// One codeword after another.
    entries: Vec<Complex32>,
    /// P for real counts, 2L × Q.
    synthesis: Array2<f32>,
    /// Its transpose, which gives Re(Pᴴy).
    analysis: Array2<f32>,
}

impl Codebook {
    /// The codebook of a family, for L and Q.
    pub fn new(codewords: Codewords, preamble_length: usize, levels: usize) -> Result<Self> {
        let id = CodebookId::new(codewords, preamble_length, levels);
        id.validate().map(|()| Self::of(id))
    }

    /// The codewords of the levels alone.
    pub(crate) fn of(id: CodebookId) -> Self {
        Self::first(id.levels, id.of_levels())
    }

    /// With the marks, which then count among its [`Self::levels`]. All who use it at one time share one copy.
    pub(crate) fn whole(id: CodebookId) -> Arc<Self> {
        static IN_USE: Mutex<Vec<Weak<Codebook>>> = Mutex::new(Vec::new());
        let mut in_use = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
        in_use.retain(|codebook| codebook.strong_count() > 0);
        let known = in_use
            .iter()
            .filter_map(Weak::upgrade)
            .find(|own| own.id == id);
        known.unwrap_or_else(|| {
            let codebook = Arc::new(Self::first(id.codeword_count(), id));
            in_use.push(Arc::downgrade(&codebook));
            codebook
        })
    }

    fn first(count: usize, id: CodebookId) -> Self {
        let length = id.preamble_length;
        let points = if id.codewords == Codewords::Spread {
            spread::codewords(length, id.codeword_count())
        } else {
            Default::default()
        };
        let entry = |position: usize, level: usize| match id.codewords {
            Codewords::Gaussian => Shared::Codebook.gaussian((level << 16 | position) as u64),
            Codewords::Spread => {
                Complex64::new(points[level][2 * position], points[level][2 * position + 1])
            }
            Codewords::Dft => {
                Complex64::cis(-TAU * (position * level % length) as f64 / length as f64)
            }
        };
        let mut entries = Vec::with_capacity(length * count);
        for level in 0..count {
            let codeword: Vec<Complex64> =
                (0..length).map(|position| entry(position, level)).collect();
            let norm = codeword.iter().map(Complex64::norm_sqr).sum::<f64>().sqrt();
            entries.extend(codeword.iter().map(|value| to_single(value / norm)));
        }
        let parts: &[f32] = bytemuck::cast_slice(&entries);
        let analysis = Array2::from_shape_fn((count, 2 * length), |(level, part)| {
            parts[level * 2 * length + part]
        });
        let synthesis = analysis.t().as_standard_layout().into_owned();
        Self {
            id,
            entries,
            synthesis,
            analysis,
        }
    }

    pub(crate) fn id(&self) -> CodebookId {
        self.id
    }

    /// P, L × Q.
    pub fn matrix(&self) -> ArrayView2<'_, Complex32> {
        ArrayView2::from_shape((self.length(), self.levels()).f(), &self.entries)
            .expect("there are L × Q entries")
    }

    /// L.
    pub fn length(&self) -> usize {
        self.id.preamble_length
    }

    /// Q.
    pub fn levels(&self) -> usize {
        self.analysis.nrows()
    }

    pub(crate) fn codeword(&self, level: usize) -> &[Complex32] {
        &self.entries[level * self.length()..][..self.length()]
    }

    /// P as a real 2L × Q matrix.
    pub(crate) fn real_matrix(&self) -> &Array2<f32> {
        &self.synthesis
    }

    /// The rows of [`Self::real_matrix`].
    pub(crate) fn real_rows(&self) -> impl Iterator<Item = &[f32]> {
        row_major(&self.synthesis).chunks_exact(self.levels())
    }

    /// `P · counts`.
    pub(crate) fn synthesize(&self, counts: &[Lanes]) -> Vec<Row> {
        let mut signal = vec![Row::ZERO; self.length()];
        self.synthesize_into(counts, &mut signal);
        signal
    }

    pub(crate) fn synthesize_into(&self, counts: &[Lanes], signal: &mut [Row]) {
        multiply(&self.synthesis, counts, as_lanes_mut(signal));
    }

    /// `Re(Pᴴ · signal)`.
    pub(crate) fn matched_filter(&self, signal: &[Row]) -> Vec<Lanes> {
        let mut scores = vec![Lanes::ZERO; self.levels()];
        self.add_matched(signal, &mut scores);
        scores
    }

    /// Adds that to `scores`.
    pub(crate) fn add_matched(&self, signal: &[Row], scores: &mut [Lanes]) {
        add_multiplied(row_major(&self.analysis), as_lanes(signal), scores);
    }
}

/// Whatever a stage derives from a codebook, kept until a round uses another.
#[derive(Debug)]
pub struct PerCodebook<T>(Option<(CodebookId, T)>);

impl<T> Default for PerCodebook<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> PerCodebook<T> {
    pub fn get(&mut self, id: CodebookId, build: impl FnOnce() -> T) -> &T {
        self.0.take_if(|(held, _)| *held != id);
        &self.0.get_or_insert_with(|| (id, build())).1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn codebook(codewords: Codewords, preamble_length: usize, levels: usize) -> Codebook {
        Codebook::of(CodebookId::new(codewords, preamble_length, levels))
    }

    #[test]
    fn a_smaller_gaussian_codebook_is_a_corner_of_a_larger_one() {
        let small = codebook(Codewords::Gaussian, 10, 4);
        let large = codebook(Codewords::Gaussian, 60, 256);
        let scale = small.codeword(3)[0].norm() / large.codeword(3)[0].norm();
        for (small, large) in small.codeword(3).iter().zip(large.codeword(3)) {
            assert!((small - large * scale).norm() < 1e-6);
        }
    }

    #[test]
    fn dft_codewords_are_orthonormal() {
        let codebook = codebook(Codewords::Dft, 40, 32);
        let counts: Vec<Lanes> = (0..32)
            .map(|level| Lanes::from_fn(|lane| (level * lane % 5) as f32))
            .collect();
        for (found, sent) in codebook
            .matched_filter(&codebook.synthesize(&counts))
            .iter()
            .zip(&counts)
        {
            assert!((*found - *sent).map(f32::abs).sum() < 1e-3);
        }
    }

    #[test]
    fn the_marks_follow_the_levels_and_all_users_share_one_copy() {
        let id = CodebookId::new(Codewords::Gaussian, 6, 5).with_marks();
        let whole = Codebook::whole(id);
        assert!(Arc::ptr_eq(&whole, &Codebook::whole(id)));
        assert_eq!(whole.entries, codebook(Codewords::Gaussian, 6, 8).entries);
        assert_eq!(Codebook::of(id).entries, whole.entries[..30]);
        let has_marks = |length| {
            CodebookId::new(Codewords::Dft, length, 5)
                .with_marks()
                .has_marks
        };
        assert_eq!([7, 8].map(has_marks), [false, true]);
    }
}
