//! What `plan` tells beside the frame that it chose: air time, prospects and a chart.

pub mod air_time;
pub mod chart;
pub mod prospects;
