//! URLs, written the same way at both ends so that they can be compared as text.

use keyvouch_protocol::{Code, Result, ensure, limits};
use reqwest::Url;

/// A URL's origin, and its path with any query.
pub(super) fn split(url: &str) -> Result<(String, String)> {
    let plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none()
    };
    let url = Url::parse(url.trim()).ok().filter(plain);
    let url =
        url.ok_or_else(|| Code::BadInput.because("a URL must look like https://service.example/path"))?;
    let origin = url.origin().ascii_serialization();
    ensure!(origin.len() <= limits::OPAQUE, BadInput, "an origin has at most {} bytes", limits::OPAQUE);
    Ok((origin, url.query().map_or_else(|| url.path().into(), |query| format!("{}?{query}", url.path()))))
}
