//! The receivers that have a name. A new one is a file, and a line here.

use super::auto::Auto;
use super::blind_mmse::BlindMmse;
use super::energy::Energy;
use super::paper::PaperReceiver;
use super::paper::detect::{Constrained, Ista, Lista, MatchedFilter, Rounded};
use super::receive::Receive;
use super::settings::ReceiverSettings;
use super::signature::SignatureReceiver;
use crate::choices::choices;

/// What the rest of the program has to know of a receiver.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trait {
    NeedsTraining,
    /// It tells the devices apart, and so knows their keys. The others need one codebook for all.
    ReadsKeys,
    NeedsWeights,
    PrefersDft,
    /// It works only where channels harden and powers are equal.
    NeedsIdealAir,
}

macro_rules! receivers {
    (|$name:ident, $settings:ident| $($(#[doc = $help:literal])+ $variant:ident = $word:literal [$($trait:ident),*] => $build:expr,)+) => {
        choices! {
            /// How the counts are recovered from the array's signal.
            pub enum Receiver = Auto { $($(#[doc = $help])+ $variant = $word,)+ }
        }

        impl Receiver {
            pub(crate) fn has(self, wanted: Trait) -> bool {
                match self { $(Self::$variant => [$(Trait::$trait),*].contains(&wanted),)+ }
            }

            pub(crate) fn build(self, $settings: &ReceiverSettings) -> Box<dyn Receive> {
                let $name = crate::choices::Choices::words(self).0;
                match self { $(Self::$variant => Box::new($build),)+ }
            }
        }
    };
}

receivers! { |name, settings|
    /// Signature first; where that does not fit, the others that the array is large enough for.
    Auto = "auto" [ReadsKeys] => Auto::new(settings),
    /// Separates the anonymous devices by their channels. Works from two antennas up.
    Signature = "signature" [NeedsTraining, ReadsKeys] => SignatureReceiver::new(settings),
    /// Equalises the devices' weights from the array's covariance. Needs more antennas than devices.
    BlindMmse = "blind-mmse" [] => BlindMmse::new(settings),
    /// The paper's combiner, with counts that are real, non-negative and add up.
    Constrained = "constrained" [NeedsIdealAir] => PaperReceiver::new(name, Constrained::default(), settings),
    /// The paper's ISTA.
    Ista = "ista" [NeedsIdealAir] => PaperReceiver::new(name, ista(settings), settings),
    /// The paper's ISTA, rounded to whole counts.
    ImprovedIsta = "improved-ista" [NeedsIdealAir] => PaperReceiver::new(name, Rounded(ista(settings)), settings),
    /// The paper's learned ISTA.
    Lista = "lista" [NeedsIdealAir, NeedsWeights] => PaperReceiver::new(name, lista(settings), settings),
    /// The paper's learned ISTA, rounded to whole counts.
    ImprovedLista = "improved-lista" [NeedsIdealAir, NeedsWeights] => PaperReceiver::new(name, Rounded(lista(settings)), settings),
    /// The paper's matched filter, for DFT codewords.
    MatchedFilter = "matched-filter" [NeedsIdealAir, PrefersDft] => PaperReceiver::new(name, Rounded(MatchedFilter), settings),
    /// Shares the devices out by the codewords' energies. For crowds far larger than the array.
    Energy = "energy" [PrefersDft] => Energy::new(settings),
}

fn ista(settings: &ReceiverSettings) -> Ista {
    Ista::new(settings.ista_iterations, settings.ista_rho)
}

fn lista(settings: &ReceiverSettings) -> Lista {
    Lista::with_weights(settings.weights.clone())
}
