//! The dashboard's files. They hold no figures, so they are open to all.

use http::{HeaderValue, Response, header};
use ringcdn_net::Body;

use crate::message::answer;

/// Nothing runs or loads but these files, and no other page may frame them to have a button
/// pressed.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../site/", $name)))),*] };
}

const FILES: [(&str, &str); 21] = files![
    "index.html",
    "style.css",
    "icon.svg",
    "api.js",
    "charts.js",
    "config.js",
    "controls.js",
    "explain.js",
    "history.js",
    "nodes.js",
    "site.js",
    "sites.js",
    "tail.js",
    "dom.js",
    "figures.js",
    "main.js",
    "mapping.js",
    "purge.js",
    "tables.js",
    "topology.js",
    "trace.js"
];

pub(crate) fn file(path: &str) -> Option<Response<Body>> {
    let wanted = if path == "/" {
        "index.html"
    } else {
        path.strip_prefix('/')?
    };
    let (name, text) = FILES.into_iter().find(|(name, _)| *name == wanted)?;
    let media_type = match name.rsplit('.').next()? {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let mut response = answer(media_type, text);
    response.headers_mut().insert(
        header::CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(POLICY),
    );
    response
        .headers_mut()
        .insert(header::X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    Some(response)
}
