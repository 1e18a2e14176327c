//! Detectors that recover the counts z from the combined signal y = Pz + n.

mod constrained;
mod detector;
mod gram;
mod ista;
pub mod lista;
mod matched_filter;
mod rounded;

pub use constrained::{Constrained, Solver, round_to_total};
pub use detector::{Detector, Observation};
pub use ista::Ista;
pub use lista::{Lista, WeightSource};
pub use matched_filter::MatchedFilter;
pub use rounded::{Rounded, whole};
