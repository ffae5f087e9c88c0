//! A certificate for trying HTTPS out. The nodes that share a `data_dir` share it.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA256, digest};
use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, KeyPair};
use ringcdn_config::{Config, Site};

/// Its hosts, and all that the redirector may send a client to.
fn names(config: &Config, site: &Site) -> Vec<String> {
    let in_zone = config
        .dns
        .zone
        .iter()
        .flat_map(|zone| ["", "*."].map(|any| format!("{any}{}.{zone}", site.name)));
    let addresses = config
        .nodes
        .iter()
        .filter(|_| site.default)
        .flat_map(|node| node.public_ips());
    let mut names = site.hosts.clone();
    for name in in_zone
        .map(|name| name.to_ascii_lowercase())
        .chain(addresses.map(|ip| ip.to_string()))
    {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

fn issue(names: Vec<String>) -> Result<String, rcgen::Error> {
    let key = KeyPair::generate()?;
    let mut subject = DistinguishedName::new();
    subject.push(DnType::CommonName, &names[0][..names[0].len().min(64)]);
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = subject;
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    Ok(params.self_signed(&key)?.pem() + &key.serialize_pem())
}

/// The file appears whole or not at all, and one that is there already stays.
fn write_once(path: &Path, mode: u32, text: impl FnOnce() -> io::Result<String>) -> io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    let draft = path.with_extension(std::process::id().to_string());
    let mut file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(mode)
        .open(&draft)?;
    let written = text()
        .and_then(|text| file.write_all(text.as_bytes()))
        .and_then(|()| file.sync_all());
    let linked = written.and_then(|()| fs::hard_link(&draft, path));
    fs::remove_file(draft)?;
    linked.or_else(|error| if path.exists() { Ok(()) } else { Err(error) })
}

pub(crate) fn files_of_site(config: &Config, site: &Site) -> Result<(PathBuf, PathBuf), String> {
    files(config, &site.name, names(config, site))
}

/// It is for the addresses of all nodes, so one copy is enough to trust where they share a folder.
pub(crate) fn files_of_admin_port(config: &Config) -> Result<(PathBuf, PathBuf), String> {
    let addresses = config
        .nodes
        .iter()
        .map(|node| config.peer_address(node.id).ip());
    let mut names = vec!["localhost".to_owned()];
    names.extend(addresses.map(|ip| ip.to_string()));
    files(config, "admin", names)
}

/// The files of the certificate and of its key, which are made if need be. Other names get other
/// files.
fn files(config: &Config, user: &str, names: Vec<String>) -> Result<(PathBuf, PathBuf), String> {
    let folder = config.cluster.data_dir.join(".self-signed");
    let mark = digest(&SHA256, names.join(" ").as_bytes());
    let mark: String = mark.as_ref()[..4]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    let [cert, key] = ["pem", "key"].map(|kind| folder.join(format!("{user}-{mark}.{kind}")));
    let make = || {
        fs::create_dir_all(&folder)?;
        write_once(&key, 0o600, || issue(names).map_err(io::Error::other))?;
        let without_key = |both: String| {
            both.split("-----BEGIN PRIVATE")
                .next()
                .unwrap_or_default()
                .to_owned()
        };
        write_once(&cert, 0o644, || fs::read_to_string(&key).map(without_key))
    };
    make()
        .map_err(|error| format!("it cannot be made in {}: {error}", folder.display()))
        .map(|()| (cert, key))
}
