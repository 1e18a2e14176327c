//! From counts to rounds: the means, the status, and what to do about it.

mod advice;
pub mod aggregator;
mod echoes;
pub mod format_check;
pub mod interference;
pub mod intermediates;
#[cfg(feature = "soapy")]
pub mod means;
pub mod outcome;
pub mod overload;
pub mod replies;
pub mod roster;
pub mod round;
pub mod sequence;
mod tally;
