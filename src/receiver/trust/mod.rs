//! The tests behind a round's status.

pub mod combined;
pub mod loss;
mod marks;
pub mod slip;
pub mod verdict;
