//! What devices and server agree on: the format, quantizers, codebooks, training and histograms.

pub mod bits;
pub mod centroids;
pub mod codebook;
pub mod encoder;
pub mod format;
pub mod histogram;
pub mod link;
pub mod mark;
pub mod network;
pub mod overload;
pub mod packet;
pub mod poll;
pub mod quantizer;
pub mod range;
pub mod row_order;
pub mod spread;
pub mod tensors;
pub mod training;
