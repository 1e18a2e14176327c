//! A device's receiver for the packets that the server sends back.

mod equalizer;
pub mod receiver;
