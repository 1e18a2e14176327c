//! Whole models over the air, in both directions, whatever carries the frames.
//!
//! A device compresses its update into a `sketch`, and sends that piece by piece in its `reply` to each poll. The
//! server's `coordinator` gathers the pieces in a `collection`, and broadcasts a `message` with the mean. Each
//! `participant` adds that to its copy of the model, or asks for what it has missed.

mod backlog;
mod centroids;
mod collection;
pub mod coordinator;
pub mod file;
#[cfg(test)]
mod lossy_tests;
mod message;
pub mod options;
pub mod participant;
mod record;
mod reply;
mod result_log;
mod rotation;
pub mod round;
mod sketch;
pub mod tensors;
