//! A certificate: a site's `tls`, or `admin_tls`.

use crate::reader::{Problem, Table, Value};
use crate::{Tls, TlsSource};

/// Its files are not read here, since core nodes and most commands do without them.
pub(super) fn tls(parent: &Table<'_>, key: &'static str) -> Option<Tls> {
    let value = parent.get(key)?;
    let source = if value.is_table() {
        let table = parent.section(key, key);
        let path = Value::pem_path;
        let cert = table.require("cert", "\"fullchain.pem\"").and_then(path);
        let key = table.get("key").and_then(path);
        TlsSource::Files {
            key: key.or(cert.clone())?,
            cert: cert?,
        }
    } else {
        value.read(|text| match text.to_lowercase().replace('_', "-").as_str() {
            "self-signed" => Ok(TlsSource::SelfSigned),
            _ => {
                let auto = if key == "tls" { "\"auto\", or " } else { "" };
                let fix = format!("Write {auto}{{ cert = \"fullchain.pem\", key = \"privkey.pem\" }}, or \"self-signed\" for a trial.");
                Err(Problem::new("names no certificate", fix).withholding_value())
            }
        })?
    };
    Some(Tls {
        line: value.line,
        source,
    })
}
