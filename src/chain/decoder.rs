//! From a frame's symbols to its round.

use crate::Settings;
use crate::base::stage::Stage;
use crate::phy::symbols::{FramePart, Symbols};
use crate::report::aggregator::Report;
use crate::settings::ReceiverFactory;

/// Nothing in these stages outlasts a frame.
pub fn decoder(
    settings: &Settings,
    receiver: &ReceiverFactory,
) -> impl Stage<Input = FramePart<Symbols>, Output = Report> + use<> {
    settings
        .format_check()
        .then(receiver())
        .then(settings.aggregator())
}
