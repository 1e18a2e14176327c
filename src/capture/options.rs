//! What the user says about a recording.

/// What a recording cannot say about itself, or says wrongly.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CaptureOptions {
    /// The sample type of raw IQ: a SigMF datatype such as `ci16_le`, or a file ending such as `cu8`.
    pub format: Option<String>,
    /// How many antennas the capture holds.
    pub antennas: Option<usize>,
    /// The rate at which it was sampled, in Hz.
    pub rate_hz: Option<f64>,
    /// Where the signal's centre lies in it, in Hz. Searched for if absent.
    pub offset_hz: Option<f64>,
    /// Whether to exchange I and Q.
    pub swap_iq: bool,
    /// Whether to read a SigMF recording that fails its checksum.
    pub skip_checksum: bool,
}
