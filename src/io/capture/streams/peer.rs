//! A connection to a program that streams samples. It never waits for ever.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::wording::TIMEOUT;
use crate::{Error, Result};

/// How often a wait looks whether it is to stop.
const POLL: Duration = Duration::from_millis(100);
/// Silence after which the user is told of it. A KrakenSDR's frames are 0.44 s apart.
const NOTICEABLE: Duration = Duration::from_secs(2);

/// How long to wait for a peer, and the flag that ends the wait.
#[derive(Clone)]
pub struct Patience {
    pub timeout: Duration,
    pub stop: Arc<AtomicBool>,
}

impl Patience {
    pub fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}

trait Socket: Read + Write + Send {}
impl<S: Read + Write + Send> Socket for S {}

/// Reading it gives the end of the stream once a stop has been requested.
pub struct Peer {
    socket: Box<dyn Socket>,
    name: String,
    patience: Patience,
}

impl Peer {
    pub fn tcp(name: &str, host_and_port: &str, patience: &Patience) -> Result<Self> {
        let addresses: Vec<_> = host_and_port
            .to_socket_addrs()
            .map_err(|cause| {
                Error::setting(format!(
                    "{name}: {cause}: give the sender's host and port, such as 127.0.0.1:5555"
                ))
            })?
            .collect();
        Self::connect(name, patience, || {
            let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
            for address in &addresses {
                outcome = outcome.or_else(|_| TcpStream::connect_timeout(address, NOTICEABLE));
            }
            let socket = outcome?;
            socket.set_read_timeout(Some(POLL))?;
            socket.set_write_timeout(Some(patience.timeout))?;
            socket.set_nodelay(true)?;
            Ok(Box::new(socket))
        })
    }

    #[cfg(unix)]
    pub fn local(name: &str, path: &str, patience: &Patience) -> Result<Self> {
        Self::connect(name, patience, || {
            let socket = std::os::unix::net::UnixStream::connect(path)?;
            socket.set_read_timeout(Some(POLL))?;
            socket.set_write_timeout(Some(patience.timeout))?;
            Ok(Box::new(socket))
        })
    }

    #[cfg(not(unix))]
    pub fn local(name: &str, _path: &str, _patience: &Patience) -> Result<Self> {
        Err(Error::setting(format!("{name}: use tcp:// on this system")))
    }

    /// People start the two programs in either order.
    fn connect(
        name: &str,
        patience: &Patience,
        attempt: impl Fn() -> io::Result<Box<dyn Socket>>,
    ) -> Result<Self> {
        let start = Instant::now();
        let mut is_told = false;
        loop {
            match attempt() {
                Ok(socket) => {
                    return Ok(Self {
                        socket,
                        name: name.into(),
                        patience: patience.clone(),
                    });
                }
                Err(cause) if start.elapsed() > patience.timeout || patience.is_stopped() => {
                    return Err(Error::failure(format!(
                        "{name}: nothing answered in {} s ({cause}): start the sender, check the address, or raise {TIMEOUT}",
                        patience.timeout.as_secs_f64()
                    )));
                }
                Err(_) if !is_told => tracing::info!("waiting for {name}"),
                Err(_) => {}
            }
            is_told = true;
            std::thread::sleep(POLL);
        }
    }
}

impl Read for Peer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = Instant::now();
        let mut is_told = false;
        while !self.patience.is_stopped() {
            match self
                .socket
                .read(buffer)
                .map_err(|cause| (cause.kind(), cause))
            {
                Err((ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted, _)) => {}
                Err((ErrorKind::ConnectionReset, _)) => return Ok(0),
                outcome => return outcome.map_err(|(_, cause)| cause),
            }
            if start.elapsed() > self.patience.timeout {
                return Err(stalled(self.patience.timeout));
            }
            if start.elapsed() > NOTICEABLE && !std::mem::replace(&mut is_told, true) {
                tracing::warn!("{} is silent: still waiting for samples", self.name);
            }
        }
        Ok(0)
    }
}

impl Write for Peer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.socket.flush()
    }
}

pub fn stalled(timeout: Duration) -> io::Error {
    io::Error::other(format!(
        "the sender has stalled: nothing came for {} s; check that it is running, or raise {TIMEOUT}",
        timeout.as_secs_f64()
    ))
}

/// Up to `count` bytes. Memory grows with what arrives, and not with what was announced.
pub fn read_up_to(source: &mut impl Read, count: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(count.min(1 << 20) as usize);
    source.take(count).read_to_end(&mut bytes)?;
    Ok(bytes)
}
