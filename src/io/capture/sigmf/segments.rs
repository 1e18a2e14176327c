//! Where each of a recording's capture segments lies, in its file and in time.

use std::collections::VecDeque;
use std::time::UNIX_EPOCH;

use super::metadata::{CaptureSegment, Metadata};
use crate::io::capture::part::Time;
use crate::io::capture::region::Region;
use crate::io::capture::track::Segment;

/// How late a busy host may read its clock, and how fast a clock may run.
const HOST_JITTER_S: f64 = 0.1;
const CLOCK_ERROR: f64 = 1e-3;

/// `stride` is the bytes of one sample of every channel.
pub fn of(metadata: &Metadata, data: &Region, stride: u64) -> VecDeque<Segment> {
    let global = &metadata.global;
    let mut captures = metadata.captures.clone();
    let first_start = captures
        .first()
        .and_then(|capture| capture.sample_start)
        .unwrap_or(0);
    // The specification counts from core:offset in one place and from the file's start in another.
    let offset = global
        .offset
        .filter(|&offset| offset <= first_start)
        .unwrap_or(0);
    if captures.is_empty() || first_start > offset {
        let header_bytes = captures
            .first_mut()
            .and_then(|first| first.header_bytes.take());
        let first = CaptureSegment {
            sample_start: Some(offset),
            header_bytes,
            ..CaptureSegment::default()
        };
        captures.insert(0, first);
    }
    let mut rest = data.part(
        0,
        data.length
            .unwrap_or(0)
            .saturating_sub(global.trailing_bytes.unwrap_or(0)),
    );
    let mut segments = VecDeque::new();
    let mut shift = 0;
    let skipped = global
        .sample_rate
        .map(|rate_hz| samples_skipped(&captures, rate_hz));
    for (index, capture) in captures.iter().enumerate() {
        let start = capture.sample_start.unwrap_or(0);
        let count = captures
            .get(index + 1)
            .map_or(u64::MAX, |next| next.sample_start.unwrap_or(0) - start);
        let bytes = count.saturating_mul(stride);
        let unrecorded = skipped.as_ref().map_or(0, |skipped| skipped[index]);
        shift = capture
            .global_index
            .map_or(shift + unrecorded, |position| {
                position as i64 - start as i64
            })
            .clamp(-(1 << 60), 1 << 60);
        rest = rest.part(capture.header_bytes.unwrap_or(0), u64::MAX);
        segments.push_back(Segment {
            position: start as i64 + shift,
            region: rest.part(0, bytes),
            gap_reason: capture.gap_reason.clone(),
        });
        rest = rest.part(bytes, u64::MAX);
    }
    segments
}

/// The specification asks for UTC and a Z, and Python's `isoformat` gives an offset.
pub fn time(capture: &CaptureSegment) -> Option<Time> {
    let text = capture.datetime.as_deref()?.trim_end_matches('Z');
    let zone = text
        .rfind(['+', '-'])
        .filter(|&at| at > "2000-01-01T".len());
    let (local, zone) = text.split_at(zone.unwrap_or(text.len()));
    let zone = if zone.is_empty() {
        0
    } else {
        zone.replace(':', "").parse::<i16>().ok()?.into()
    };
    let zone_s: i128 = zone / 100 * 3600 + zone % 100 * 60;
    let since_epoch = humantime::parse_rfc3339_weak(local)
        .ok()?
        .duration_since(UNIX_EPOCH)
        .ok()?;
    Some(Time {
        since_epoch_ns: since_epoch.as_nanos() as i128 - zone_s * 1_000_000_000,
        error_s: HOST_JITTER_S + if local.contains('.') { 0.0 } else { 1.0 },
    })
}

/// The gap before each segment that only the clock reveals. After a gap the clock stays ahead, and after jitter it does not.
fn samples_skipped(captures: &[CaptureSegment], rate_hz: f64) -> Vec<i64> {
    let timed: Vec<(usize, Time, f64)> = (0..)
        .zip(captures)
        .filter_map(|(index, capture)| {
            Some((
                index,
                time(capture)?,
                capture.sample_start? as f64 / rate_hz,
            ))
        })
        .collect();
    let mut ahead_s: Vec<f64> = timed
        .iter()
        .map(|(_, time, recorded_s)| time.seconds_after(timed[0].1) - recorded_s)
        .collect();
    let jitter_s = ahead_s
        .windows(2)
        .map(|pair| pair[0] - pair[1])
        .fold(0.0, f64::max);
    for index in (1..ahead_s.len()).rev() {
        ahead_s[index - 1] = ahead_s[index - 1].min(ahead_s[index]);
    }
    let mut skipped = vec![0; captures.len()];
    for (pair, ahead_s) in timed.windows(2).zip(ahead_s.windows(2)) {
        let (_, early, from_s) = pair[0];
        let (index, late, to_s) = pair[1];
        let error_s =
            early.error_s.min(late.error_s).max(2.0 * jitter_s) + CLOCK_ERROR * (to_s - from_s);
        if ahead_s[1] - ahead_s[0] > error_s {
            skipped[index] = ((ahead_s[1] - ahead_s[0]) * rate_hz).min(1e15) as i64;
        }
    }
    skipped
}
