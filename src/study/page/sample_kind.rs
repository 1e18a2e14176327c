//! What the levels of samples are measured against, which depends on their type.

use crate::io::capture::Capture;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum SampleKind {
    /// They have no full scale: I and Q can exceed 1.
    #[default]
    Float,
    /// Their format's full scale is read as 1.
    Integer,
}

impl SampleKind {
    pub fn of(capture: &Capture) -> Self {
        match capture.datatype() {
            Some(datatype) if !datatype.to_string().starts_with("cf") => Self::Integer,
            _ => Self::Float,
        }
    }

    pub(super) fn unit(self) -> &'static str {
        match self {
            Self::Float => "dB",
            Self::Integer => "dBFS",
        }
    }

    /// What a level of 0 dB is.
    pub(super) fn reference(self) -> &'static str {
        match self {
            Self::Float => "I or Q of 1",
            Self::Integer => "full scale",
        }
    }

    pub(super) fn explanation(self) -> &'static str {
        match self {
            Self::Float => {
                "These samples are floats, which have no full scale: 0 dB is an I or Q of 1, and a peak above it is not clipping. \
                 A radio's driver usually puts the converter's limit at 1, so on a radio aim for peaks near −10 dB."
            }
            Self::Integer => {
                "These samples are integers, and 0 dBFS is their format's full scale. A converter with fewer bits may clip below it. \
                 Aim for peaks 10 dB under the converter's limit."
            }
        }
    }
}
