//! The signature receiver: it tells anonymous devices apart by their channels.
//!
//! `search` finds the channels in the training. `tracker` then gives each a codeword per slot, and
//! refits the channels to its own decisions from block to block. What either leaves unexplained
//! shows `disturbance` the interference, which is then rejected. Where the air is `clear`, a block needs none of that.

mod alternatives;
mod assignment;
mod candidates;
mod clear;
mod disturbance;
mod margin;
mod model;
mod notch;
mod propagation;
mod review;
mod search;
mod slots;
mod successive;
mod tracker;

pub use tracker::SignatureReceiver;
