//! What devices and server agree on, and a sender's samples: quantizers, codebooks, training, header and OFDM.

pub mod auto;
pub mod beacon;
pub mod bits;
pub mod centroids;
pub mod codebook;
pub mod device;
pub mod downlink;
pub mod encoder;
pub mod format;
pub mod header;
pub mod histogram;
pub mod link;
pub mod mark;
pub mod network;
pub mod ofdm;
pub mod overload;
pub mod packet;
pub mod poll;
pub mod preamble;
pub mod quantizer;
pub mod range;
pub mod spread;
pub mod training;
