//! What every layer uses: the error, the shape of a stage, named choices, units, threads and progress bars.

pub mod choices;
pub mod error;
pub mod printable;
pub mod progress;
pub mod stage;
pub mod threads;
pub mod units;
