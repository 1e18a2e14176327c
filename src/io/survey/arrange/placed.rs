//! Where each of a capture's files says that it lies in time.

use crate::io::capture::part::Part;

pub struct Placed {
    pub part: Part,
    pub start: i64,
    /// How far that may be off: 0 for a count of samples, and more for a clock.
    pub error: i64,
}

impl Placed {
    pub fn length(&self) -> i64 {
        self.part.span().end - self.part.span().start
    }

    pub fn end(&self) -> i64 {
        self.start + self.length()
    }
}

/// By their indices if those differ, and else by their times.
pub fn all(parts: Vec<Part>, rate_hz: f64) -> Vec<Placed> {
    let index = |part: &Part| part.first_index.unwrap_or(0);
    let has_indices = parts.iter().any(|part| index(part) != index(&parts[0]));
    let origin = parts[0]
        .first_time
        .filter(|_| !has_indices && parts.iter().all(|part| part.first_time.is_some()));
    let samples = |seconds: f64| (seconds * rate_hz).round().clamp(-1e17, 1e17) as i64;
    let place = |part: Part| match part.first_time.zip(origin) {
        Some((time, origin)) => Placed {
            start: samples(time.seconds_after(origin)),
            error: samples(time.error_s).max(1),
            part,
        },
        None => Placed {
            start: index(&part),
            error: 0,
            part,
        },
    };
    parts.into_iter().map(place).collect()
}
