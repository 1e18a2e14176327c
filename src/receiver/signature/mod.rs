//! The signature receiver: it tells anonymous devices apart by their channels.
//!
//! `search` finds the channels in the training. `tracker` then gives each a codeword per slot, and
//! refits the channels to its own decisions from block to block.

mod assignment;
mod model;
mod search;
mod slots;
mod soft_start;
mod tracker;

pub use tracker::SignatureReceiver;
