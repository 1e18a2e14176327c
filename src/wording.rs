//! How a message names a setting. The library says which setting it means, and the front end that runs it has the words.

use std::fmt;
use std::sync::OnceLock;

/// Something that a user can set. In a message it stands for the means of setting it, such as a flag or a keyword.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Setting {
    /// As a config writes it.
    pub key: &'static str,
    /// Whether it takes no value.
    pub is_switch: bool,
}

/// What a message says of a setting.
#[derive(Debug, Clone, Copy)]
pub enum Mention<'a> {
    /// Its bare name, as the subject of a sentence.
    Name,
    /// The means of setting it.
    Means,
    /// The means of setting it to this.
    At(&'a str),
}

/// A front end's words for a setting.
pub type Wording = fn(Setting, Mention) -> String;

static WORDING: OnceLock<Wording> = OnceLock::new();

/// A process has one front end, so only the first call has an effect.
pub fn install(wording: Wording) {
    WORDING.get_or_init(|| wording);
}

impl Setting {
    pub fn name(self) -> String {
        self.worded(Mention::Name)
    }

    pub fn at(self, value: impl fmt::Display) -> String {
        self.worded(Mention::At(&value.to_string()))
    }

    fn worded(self, mention: Mention) -> String {
        WORDING.get().copied().unwrap_or(as_field)(self, mention)
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.worded(Mention::Means))
    }
}

/// For a Rust program, which has no front end.
fn as_field(setting: Setting, mention: Mention) -> String {
    let field = match setting {
        CAPTURE_RATE => "rate_hz",
        FORCE => "Overwrite::Allowed",
        OFFSET => "offset_hz",
        TIMEOUT => "timeout_s",
        Setting { key, .. } => key,
    };
    match mention {
        Mention::Name => field.into(),
        Mention::Means => format!("`{field}`"),
        Mention::At(value) => format!("`{field} = {value}`"),
    }
}

macro_rules! settings {
    (with_values { $($name:ident = $key:literal,)+ } switches { $($switch:ident = $switch_key:literal,)+ }) => {
        $(#[cfg_attr(not(feature = "soapy"), allow(dead_code))] pub const $name: Setting = Setting { key: $key, is_switch: false };)+
        $(pub const $switch: Setting = Setting { key: $switch_key, is_switch: true };)+

        #[cfg(test)]
        pub const ALL: &[Setting] = &[$($name,)+ $($switch,)+];
    };
}

settings! {
    with_values {
        ANTENNAS = "antennas",
        ARRAY = "array",
        CAPTURE_RATE = "capture_rate",
        CENTROIDS = "centroids",
        CODEWORDS = "codewords",
        COLUMNS = "columns",
        DEVICES = "devices",
        DIMENSION = "dimension",
        EMPTY_ROWS = "empty_rows",
        FORMAT = "format",
        FUNCTIONS = "functions",
        HEADER = "header",
        HEADER_BYTES = "header_bytes",
        ISTA_ITERATIONS = "ista_iterations",
        ISTA_RHO = "ista_rho",
        LEVELS = "levels",
        MIN_DEVICES = "min_devices",
        NETWORK = "network",
        OFFSET = "offset",
        OUTPUT = "output",
        PREAMBLE_LENGTH = "preamble_length",
        RANGE = "range",
        RECEIVER = "receiver",
        ROWS = "rows",
        SAMPLE_RATE = "sample_rate",
        SENDERS = "senders",
        SET = "set",
        SNR_DB = "snr_db",
        TIMEOUT = "timeout",
        TOLERANCE = "tolerance",
        TRAINING_SYMBOLS = "training_symbols",
        WEB_ADDRESS = "web_address",
        WEIGHTS = "weights",
    }
    switches {
        AS_ANTENNAS = "as_antennas",
        BY_POSITION = "by_position",
        CLAMP = "clamp",
        FORCE = "force",
        HISTOGRAM = "histogram",
        JSON = "json",
        KEYED = "keyed",
        PLANAR = "planar",
        SKIP_CHECKSUM = "skip_checksum",
        STAGES = "stages",
        SWAP_IQ = "swap_iq",
        WEIGHTED = "weighted",
    }
}
