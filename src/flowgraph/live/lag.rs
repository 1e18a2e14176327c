//! How far the work may fall behind the air.

use crate::dsp::stream::Chunk;
use crate::flowgraph::runtime::source::Source;
use crate::radio::{ArrayReceiver, Timeline};

/// Samples that are older than this when their turn comes are dropped, to catch up.
const MAX_LAG_SECONDS: f64 = 0.25;

/// The block that reads the radios, and does nothing else. Its queue holds all the lag that is allowed.
pub fn reader(
    receiver: ArrayReceiver,
    is_over: impl Fn(std::time::Duration) -> bool + Send + 'static,
) -> Source<Chunk> {
    let lag_samples = receiver.timeline().samples_in(MAX_LAG_SECONDS) as usize;
    let chunks = lag_samples.div_ceil(receiver.chunk_samples());
    Source::new(receiver.chunks(is_over)).running_ahead(chunks)
}

/// Drops samples to catch up, and tells the user of all that are lost.
#[derive(Default)]
pub struct CatchUp {
    /// The sample to go on from, and how far behind the work was, in seconds.
    target: Option<(i64, f64)>,
}

impl CatchUp {
    /// The sample that is on the air now, unless `position` is too far behind it. The samples between are then dropped.
    pub fn now(&mut self, timeline: &Timeline, position: i64) -> Option<i64> {
        let now = timeline.now();
        let lag_seconds = (now - position) as f64 / timeline.rate_hz;
        if lag_seconds > MAX_LAG_SECONDS {
            // One wild reading of the clock must not cost more than a second.
            self.target = Some((now.min(position + timeline.samples_in(1.0)), lag_seconds));
        }
        self.target.is_none().then_some(now)
    }

    /// The chunk, unless it is dropped.
    pub fn admit(&mut self, mut chunk: Chunk) -> Option<Chunk> {
        if self.target.is_some_and(|(until, _)| chunk.start < until) {
            return None;
        }
        if let Some((_, lag_seconds)) = self.target.take() {
            chunk.gap_reason = Some(format!(
                "overflow: the host could not keep up, fell {lag_seconds:.2} s behind the air, and dropped \
                 samples to catch up: lower the sample rate or raise interval_ms"
            ));
        }
        if let Some(reason) = &chunk.gap_reason {
            tracing::warn!("{reason}");
        }
        Some(chunk)
    }
}
