//! The mathematics: quantizers, codebooks, combiners and detectors. No I/O and no FutureSDR.

pub mod aggregator;
pub mod blind_mmse;
pub mod centroids;
pub mod codebook;
pub mod combiner;
pub mod detect;
pub mod encoder;
pub mod estimator;
pub mod format;
pub mod format_check;
pub mod frame;
pub mod histogram;
pub mod lista;
pub mod math;
pub mod quantizer;
pub mod random;
pub mod range;
pub mod receiver;
pub mod roll_call;
pub mod round;
pub mod row_order;
pub mod signature;
pub mod stage;
pub mod training;
