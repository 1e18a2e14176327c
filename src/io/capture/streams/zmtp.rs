//! The receiving end of ZeroMQ's PUB and PUSH sockets: ZMTP 3.0 with no security mechanism.
//!
//! The `zeromq` crate reserves whatever length a peer announces, and libzmq hides a peer that vanishes.

use std::io::{self, BufReader, Read, Write};
use std::time::{Duration, Instant};

use super::peer::{read_up_to, stalled};
use crate::io::numbers::big_endian;

pub const MAX_MESSAGE_BYTES: u64 = 64 << 20;
const GREETING_BYTES: usize = 64;
const MAX_CONTEXT_BYTES: usize = 16;
const MORE: u8 = 1;
const LONG: u8 = 2;
const COMMAND: u8 = 4;

pub struct Socket<S> {
    stream: BufReader<S>,
    /// A PUB socket drops what is not read in time, where a PUSH socket waits.
    pub may_drop: bool,
}

impl<S: Read + Write> Socket<S> {
    /// Becomes whichever kind of socket suits the peer.
    pub fn greet(mut stream: S) -> io::Result<Self> {
        let mut greeting = b"\xff\0\0\0\0\0\0\0\0\x7f\x03\0NULL".to_vec();
        greeting.resize(GREETING_BYTES, 0);
        stream.write_all(&greeting)?;
        let mut stream = BufReader::with_capacity(1 << 16, stream);
        let foreign = || io::Error::other("it does not speak ZeroMQ: check the address");
        if read_up_to(&mut stream, 1)? != [0xff] {
            return Err(foreign());
        }
        match read_up_to(&mut stream, GREETING_BYTES as u64 - 1)?.get(8..16) {
            Some([0x7f, 3..=255, _, b'N', b'U', b'L', b'L', 0]) => {}
            Some([0x7f, 3..=255, ..]) => {
                return Err(io::Error::other(
                    "it asks for a password or a key: use a socket without security",
                ));
            }
            _ => return Err(foreign()),
        }
        let mut socket = Self {
            stream,
            may_drop: false,
        };
        let ready = socket.frame()?.ok_or_else(foreign)?.1;
        let own: &[u8] = match property(&ready, b"Socket-Type").ok_or_else(foreign)? {
            b"PUB" | b"XPUB" => b"SUB",
            b"PUSH" => b"PULL",
            other => {
                return Err(io::Error::other(format!(
                    "it is a {:.8} socket: use a ZMQ PUB Sink or a ZMQ PUSH Sink",
                    String::from_utf8_lossy(other)
                )));
            }
        };
        socket.may_drop = own == b"SUB";
        let ready = [
            b"\x05READY\x0bSocket-Type\0\0\0",
            &[own.len() as u8][..],
            own,
        ]
        .concat();
        let everything: &[u8] = if socket.may_drop { &[0, 1, 1] } else { &[] };
        let answer = [&[COMMAND, ready.len() as u8], &ready[..], everything].concat();
        socket.stream.get_mut().write_all(&answer)?;
        Ok(socket)
    }

    /// The last part of the next message, since a key may come before it. `None` once the peer has closed.
    pub fn message(&mut self, timeout: Duration) -> io::Result<Option<Vec<u8>>> {
        let start = Instant::now();
        loop {
            match self.frame()? {
                // Heartbeats are no samples.
                Some((flags, _)) if flags & COMMAND != 0 && start.elapsed() > timeout => {
                    return Err(stalled(timeout));
                }
                Some((flags, body)) if flags & COMMAND != 0 => self.answer(&body),
                Some((flags, _)) if flags & MORE != 0 => {}
                frame => return Ok(frame.map(|(_, body)| body)),
            }
        }
    }

    /// A sender with heartbeats on hangs up unless each PING gets a PONG (ZMTP 3.1, RFC 37).
    fn answer(&mut self, command: &[u8]) {
        // A time to live of two bytes comes first.
        let context = command
            .strip_prefix(b"\x04PING")
            .and_then(|rest| rest.get(2..));
        if let Some(context) = context.filter(|context| context.len() <= MAX_CONTEXT_BYTES) {
            let pong = [
                &[COMMAND, 5 + context.len() as u8],
                &b"\x04PONG"[..],
                context,
            ]
            .concat();
            // A peer that has gone may still have samples on their way.
            let _ = self.stream.get_mut().write_all(&pong);
        }
    }

    fn frame(&mut self) -> io::Result<Option<(u8, Vec<u8>)>> {
        let Some(&flags) = read_up_to(&mut self.stream, 1)?.first() else {
            return Ok(None);
        };
        let size = self.exactly(if flags & LONG == 0 { 1 } else { 8 })?;
        let size = big_endian(&size);
        if size > MAX_MESSAGE_BYTES {
            return Err(io::Error::other(format!(
                "a message of {size} bytes is over the limit of {} MiB: send shorter ones",
                MAX_MESSAGE_BYTES >> 20
            )));
        }
        Ok(Some((flags, self.exactly(size)?)))
    }

    fn exactly(&mut self, count: u64) -> io::Result<Vec<u8>> {
        Some(read_up_to(&mut self.stream, count)?)
            .filter(|bytes| bytes.len() as u64 == count)
            .ok_or_else(|| io::Error::other("the sender vanished in the middle of a message"))
    }
}

fn property<'a>(ready: &'a [u8], wanted: &[u8]) -> Option<&'a [u8]> {
    let mut rest = ready.strip_prefix(b"\x05READY")?;
    loop {
        let length = *rest.split_off_first()?;
        let name = rest.split_off(..usize::from(length))?;
        let length = u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
        let value = rest.split_off(..length as usize)?;
        if name.eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
    }
}
