//! How one antenna can disagree with the rest, and what is done about it.

use std::mem::{Discriminant, discriminant};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// Its spectrum is inverted. It is conjugated.
    Mirrored,
    /// It hears everything so many samples later. It is shifted.
    Lags(i64),
    /// Its carrier is off by so many cycles a sample. It is left out, since its phase wanders too.
    OffReference(f64),
    /// It is a copy of this antenna, noise and all. It is left out.
    Repeats(usize),
    /// It is as loud as the others, with something else. It is left out.
    Unrelated,
}

/// Each antenna's faults. A sound array has none.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Faults(pub Vec<(usize, Fault)>);

impl Fault {
    fn leaves_out(self) -> bool {
        !matches!(self, Self::Mirrored | Self::Lags(_))
    }

    /// What stays the same while a fault lasts. An offset is measured anew each time.
    pub fn kind(self) -> Discriminant<Self> {
        discriminant(&self)
    }

    pub fn describe(self, antenna: usize, rate_hz: f64) -> String {
        let what = match self {
            Self::Mirrored => "has I and Q swapped, or its spectrum inverted, and is turned back".into(),
            Self::Lags(samples) => format!(
                "is {} samples {} the others, and is lined up",
                samples.abs(),
                if samples > 0 { "behind" } else { "ahead of" }
            ),
            Self::OffReference(cycles) => format!(
                "is {:+.0} Hz off the others, and is left out: give all radios one reference clock",
                cycles * rate_hz
            ),
            Self::Repeats(other) => format!(
                "is a copy of antenna {other}, and is left out: check which channels the recorder reads"
            ),
            Self::Unrelated => "does not hear the frames that the others hear, and is left out: check its radio's tuning and timing".into(),
        };
        format!("antenna {antenna} {what}")
    }
}

impl Faults {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, antenna: usize) -> impl Iterator<Item = Fault> {
        let own = self.0.iter().filter(move |(own, _)| *own == antenna);
        own.map(|&(_, fault)| fault)
    }

    pub fn lag_samples(&self, antenna: usize) -> i64 {
        let lag = |fault| match fault {
            Fault::Lags(samples) => samples,
            _ => 0,
        };
        self.of(antenna).map(lag).sum()
    }

    /// The least and the greatest lag, with 0 among them.
    pub fn lags(&self) -> [i64; 2] {
        let lags = self.0.iter().map(|&(antenna, _)| self.lag_samples(antenna));
        lags.fold([0, 0], |[least, most], lag| [least.min(lag), most.max(lag)])
    }

    pub fn is_mirrored(&self, antenna: usize) -> bool {
        self.of(antenna).any(|fault| fault == Fault::Mirrored)
    }

    pub fn is_left_out(&self, antenna: usize) -> bool {
        self.of(antenna).any(Fault::leaves_out)
    }

    /// Whether both do the same to an antenna's samples.
    pub fn corrects_like(&self, other: &Self, antenna: usize) -> bool {
        let correction = |faults: &Self| {
            (!faults.is_left_out(antenna))
                .then(|| (faults.lag_samples(antenna), faults.is_mirrored(antenna)))
        };
        correction(self) == correction(other)
    }
}
