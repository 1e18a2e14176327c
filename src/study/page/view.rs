//! What is known of a run or a capture, in memory that does not grow with its length.

use std::sync::Arc;
use std::time::Duration;

use super::sample_kind::SampleKind;
use super::samples::{Antenna, SampleSurvey, SyncSurvey};
use super::tally::RoundTally;

#[derive(Clone, Default)]
pub struct View {
    pub title: String,
    pub state: State,
    pub rounds: RoundTally,
    /// The user's names for the first values, where they are known.
    pub names: Vec<String>,
    pub sample_rate_hz: f64,
    pub sample_kind: SampleKind,
    /// Of the whole capture, or of the latest stretch of a run.
    pub survey: Option<Arc<SampleSurvey>>,
    pub sync: Option<Arc<SyncSurvey>>,
    /// Sentences on the capture. Some are the recording's own words, which may be hostile.
    pub description: Vec<String>,
    /// Why the samples seem misread. Their levels then say nothing of the antennas.
    pub misreading: Option<String>,
    /// Those that were logged.
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub enum State {
    #[default]
    Running,
    /// No round has come for so long, which is far longer than usual.
    Stalled(Duration),
    Ended,
    /// By a signal, and after this share of a capture whose length is known.
    Interrupted(Option<f64>),
    Failed(String),
}

impl State {
    pub fn is_over(&self) -> bool {
        !matches!(self, Self::Running | Self::Stalled(_))
    }

    /// Whether rounds that were due are missing from the view.
    pub fn is_partial(&self) -> bool {
        matches!(self, Self::Interrupted(Some(_)) | Self::Failed(_))
    }

    /// As the class of an element.
    pub(super) fn colour(&self) -> &'static str {
        match self {
            Self::Running | Self::Ended | Self::Interrupted(None) => "",
            Self::Stalled(_) | Self::Interrupted(Some(_)) => "suspect",
            Self::Failed(_) => "lost",
        }
    }

    pub fn sentence(&self) -> String {
        match self {
            Self::Running => "Running.".into(),
            Self::Stalled(silence) => {
                format!("Stalled: no round has come for {} s.", silence.as_secs())
            }
            Self::Ended => "The run has ended.".into(),
            Self::Interrupted(None) => "The run was stopped.".into(),
            Self::Interrupted(Some(share)) => format!(
                "This is partial: it was interrupted, and covers the first {}% of the capture.",
                (100.0 * share).floor()
            ),
            Self::Failed(error) => format!("The run ended early, in an error: {error}."),
        }
    }
}

impl View {
    pub fn antennas(&self) -> Vec<Antenna> {
        Vec::from_iter(self.survey.iter().flat_map(|survey| survey.antennas()))
    }
}
