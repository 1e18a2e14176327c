//! Finds beacons and frames in a stream, with their time and frequency.

pub mod acquisition;
pub mod activity;
pub mod array;
pub mod beacon;
pub mod dc_offsets;
pub mod events;
pub mod networks;
pub mod preamble_detector;
pub mod resampler;
pub mod schmidl_cox;
pub mod strip;
#[cfg(test)]
pub mod test_air;
pub mod uplink;
