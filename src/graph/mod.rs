//! The flowgraphs that need no radio: a simulation and a replay, and the receive chain that every flowgraph shares.

mod file_sync;
pub mod receive;
pub mod replay;
pub mod simulate;
pub mod stepwise;
