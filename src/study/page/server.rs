//! Serves the live page, on a thread of its own. It only ever reads.

use std::net::{IpAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use super::monitor::Monitor;
use super::shell;
use crate::wording::WEB_ADDRESS;
use crate::{Error, Result};

/// However many browsers ask, the page is drawn no more often than this.
const FRESH: Duration = Duration::from_millis(250);

pub struct WebServer {
    pub url: String,
    site: Arc<Site>,
}

struct Site {
    monitor: Monitor,
    /// As the user gave it.
    host: String,
    is_loopback: bool,
    drawn: Mutex<Option<Drawn>>,
}

struct Drawn {
    when: Instant,
    page: String,
    is_final: bool,
}

impl WebServer {
    /// `address` is a port, a host, or both.
    pub fn start(address: &str, monitor: Monitor) -> Result<Self> {
        let refuse = |cause: std::io::Error| {
            Error::failure(format!(
                "the live view cannot listen on {address}: {cause}; give {WEB_ADDRESS} a free HOST:PORT of this machine"
            ))
        };
        let (host, port) = match (address.parse::<u16>(), address.parse::<Authority>()) {
            (Ok(port), _) => ("127.0.0.1".into(), port),
            (_, Ok(both)) if both.port().is_some() || both.host() == address => {
                (bare_host(&both).to_owned(), both.port_u16().unwrap_or(0))
            }
            _ => {
                return Err(Error::setting(format!(
                    "{}: write it as HOST:PORT",
                    WEB_ADDRESS.at(address)
                )));
            }
        };
        let listener = TcpListener::bind((host.as_str(), port)).map_err(refuse)?;
        let bound = listener.local_addr().map_err(refuse)?;
        listener.set_nonblocking(true).map_err(refuse)?;
        if !bound.ip().is_loopback() {
            tracing::warn!(
                "the live view has no login: anyone who can reach {bound} can read the results"
            );
        }
        let site = Arc::new(Site {
            monitor,
            host,
            is_loopback: bound.ip().is_loopback(),
            drawn: Mutex::default(),
        });
        let router = Router::new().fallback(get(answer)).with_state(site.clone());
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(refuse)?;
        std::thread::spawn(move || {
            let serve =
                async { axum::serve(tokio::net::TcpListener::from_std(listener)?, router).await };
            if let Err(cause) = runtime.block_on(serve) {
                tracing::warn!("the live view has stopped: {cause}");
            }
        });
        Ok(Self {
            url: format!("http://{bound}/"),
            site,
        })
    }

    pub fn has_been_seen(&self) -> bool {
        self.site.drawn.lock().is_ok_and(|drawn| drawn.is_some())
    }

    /// Whether a browser has fetched the page since the run ended.
    pub fn has_shown_the_end(&self) -> bool {
        self.site
            .drawn
            .lock()
            .is_ok_and(|drawn| drawn.as_ref().is_some_and(|drawn| drawn.is_final))
    }
}

fn bare_host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}

impl Site {
    /// Another site can point a name of its own at this machine, and its scripts could then read the page.
    fn is_own(&self, host: &str) -> bool {
        host.parse::<IpAddr>()
            .is_ok_and(|address| address.is_loopback() || !self.is_loopback)
            || ["localhost", &self.host]
                .iter()
                .any(|own| host.eq_ignore_ascii_case(own))
    }

    fn page(&self) -> Result<String> {
        let mut drawn = self.drawn.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(drawn) = drawn.as_ref().filter(|drawn| drawn.when.elapsed() < FRESH) {
            return Ok(drawn.page.clone());
        }
        let view = self.monitor.view();
        let page = shell::live(&view)?;
        *drawn = Some(Drawn {
            when: Instant::now(),
            page: page.clone(),
            is_final: view.state.is_over(),
        });
        Ok(page)
    }
}

async fn answer(State(site): State<Arc<Site>>, headers: HeaderMap, uri: Uri) -> Response {
    let host = headers
        .get(header::HOST)
        .and_then(|host| Authority::try_from(host.as_bytes()).ok());
    if !host.is_some_and(|host| site.is_own(bare_host(&host))) {
        return (
            StatusCode::FORBIDDEN,
            "Use the address that aircomp printed.\n",
        )
            .into_response();
    }

    let (kind, content) = match uri.path() {
        "/" => ("text/html; charset=utf-8", site.page()),
        "/live.js" => ("text/javascript", Ok(shell::SCRIPT.into())),
        _ => return StatusCode::NOT_FOUND.into_response(),
    };
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, shell::LIVE_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    match content {
        Ok(content) => (headers, content).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
