//! From a frame to its round. Nothing in these stages outlasts a frame.

use crate::Settings;
use crate::base::stage::Stage;
use crate::phy::demodulator::Demodulator;
use crate::phy::symbols::{FramePart, Symbols};
use crate::phy::uplink_sync::Segment;
use crate::report::aggregator::Report;
use crate::settings::ReceiverFactory;

/// From its samples, as the sync has cut them.
pub fn from_segments(
    settings: &Settings,
    receiver: &ReceiverFactory,
) -> impl Stage<Input = Segment, Output = Report> + use<> {
    Demodulator::default().then(from_symbols(settings, receiver))
}

pub fn from_symbols(
    settings: &Settings,
    receiver: &ReceiverFactory,
) -> impl Stage<Input = FramePart<Symbols>, Output = Report> + use<> {
    settings
        .format_check()
        .then(receiver())
        .then(settings.aggregator())
}
