//! What runs a graph on FutureSDR: its threads and queues, and the blocks that only move items.

pub mod batch_source;
pub mod broadcast;
pub mod file_sync;
pub mod gather;
pub mod panics;
pub mod parallel;
pub mod queue;
pub mod run;
pub mod samples;
pub mod scheduler;
pub mod sink;
pub mod source;
pub mod stage_block;
