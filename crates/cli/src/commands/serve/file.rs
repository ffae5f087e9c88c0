//! The topology file that the flags of `serve` stand for.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use ringcdn_config::{is_public_host, split_port};
use toml::Value;

use super::{Secrets, Serve};
use crate::Usage;

/// The ports that only this machine uses.
#[derive(Clone, Copy)]
pub(super) struct PrivatePorts {
    pub(super) peer: u16,
    pub(super) admin: u16,
}

impl PrivatePorts {
    pub(super) const DEFAULT: Self = Self {
        peer: 7400,
        admin: 7500,
    };

    /// They follow from the port for clients, so that they are the same at each start, and differ
    /// between two servers on one machine.
    pub(super) fn candidates(listen: Option<SocketAddr>) -> impl Iterator<Item = Self> {
        let http = listen.map_or(80, |address| address.port());
        let others = (0..100).map(move |step| {
            let peer = 12_000 + (http % 5000 + step) * 3;
            let admin = peer + 2;
            Self { peer, admin }
        });
        let usual = listen.is_none().then_some(Self::DEFAULT);
        usual
            .into_iter()
            .chain(others.filter(move |it| !(it.peer..=it.admin).contains(&http)))
    }
}

/// All that goes into the file.
pub(super) struct Blueprint<'a> {
    pub(super) args: &'a Serve,
    pub(super) listen: SocketAddr,
    pub(super) private_ports: PrivatePorts,
    pub(super) data_dir: PathBuf,
    pub(super) secrets: Secrets,
    /// The origin redirects every other port to its own.
    pub(super) insists_on_its_port: bool,
}

fn path_value(path: &Path) -> Result<Value, Usage> {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let text = path
        .to_str()
        .ok_or_else(|| Usage(format!("{} is not UTF-8.", path.display())))?;
    Ok(text.into())
}

impl Blueprint<'_> {
    /// The address of the dashboard, which other machines cannot reach.
    pub(super) fn private_ip(&self) -> IpAddr {
        if self.listen.ip().is_loopback() {
            self.listen.ip()
        } else {
            Ipv4Addr::LOCALHOST.into()
        }
    }

    /// As the file will read them: one may have been pasted with its scheme or its port.
    fn hosts(&self) -> Vec<String> {
        let plain = |host: &String| {
            let host = host.split_once("://").map_or(&**host, |(_, rest)| rest);
            let host = split_port(host.trim().trim_end_matches('/')).0;
            host.trim_end_matches('.').to_ascii_lowercase()
        };
        self.args.host.iter().map(plain).collect()
    }

    fn can_get_a_certificate(&self, host: &str) -> bool {
        is_public_host(host) || self.args.acme_directory.is_some()
    }

    fn has_tls(&self) -> bool {
        let is_a_real_server = self.args.listen.is_none();
        let wants_one = |host: &String| {
            self.can_get_a_certificate(host) || is_a_real_server && host.contains('.')
        };
        self.hosts().iter().any(wants_one)
    }

    pub(super) fn text(&self) -> Result<String, Usage> {
        let sections = [self.cluster()?, self.acme()?, self.site()?, self.node()];
        Ok(sections.concat())
    }

    fn cluster(&self) -> Result<String, Usage> {
        let secret = Value::from(&*self.secrets.secret);
        let admin_token = Value::from(&*self.secrets.admin_token);
        let data_dir = path_value(&self.data_dir)?;
        let PrivatePorts { peer, admin } = self.private_ports;
        let http = self.listen.port();
        let https = match self.args.https_port {
            Some(port) if self.has_tls() => format!("https = {port}\n"),
            None if http == 443 && !self.has_tls() => "https = 8443\n".into(),
            _ => String::new(),
        };
        Ok(format!(
            "# Save this as ringcdn.toml, for its owner alone to read, and run `ringcdn node {}`.\n\n\
             [cluster]\nsecret = {secret}\nadmin_token = {admin_token}\ndata_dir = {data_dir}\n\n\
             [ports]\nhttp = {http}\n{https}peer = {peer}\nadmin = {admin}\n\n\
             [cache]\nmemory = \"256MiB\"\ndisk = \"4GiB\"\n\n",
            self.node_name()
        ))
    }

    fn acme(&self) -> Result<String, Usage> {
        let args = self.args;
        if !self.has_tls() && (args.email.is_some() || args.https_port.is_some()) {
            let why =
                "--email and --https-port need a public --host, since any other gets plain HTTP.";
            return Err(Usage(why.into()));
        }
        let keys = [
            ("email", args.email.as_deref().map(Value::from)),
            ("directory", args.acme_directory.as_deref().map(Value::from)),
            (
                "directory_ca",
                args.acme_directory_ca
                    .as_deref()
                    .map(path_value)
                    .transpose()?,
            ),
        ];
        let lines: String = keys
            .into_iter()
            .filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)))
            .collect();
        if lines.is_empty() {
            return Ok(lines);
        }
        Ok(format!("[acme]\n{lines}\n"))
    }

    fn site(&self) -> Result<String, Usage> {
        let origin = &self.args.origin;
        let hosts = self.hosts();
        if self.has_tls() && hosts.iter().any(|host| host.starts_with('*')) {
            let why = "a certificate for a wildcard needs a mapper, which serve does not run. List each --host.";
            return Err(Usage(why.into()));
        }
        // The name is in every cache key, so the copies from one origin are not served for another.
        let (name, hosts_line) = match hosts.first() {
            Some(host) => (
                host.clone(),
                format!("hosts = {}\ndefault = true", Value::from(hosts.clone())),
            ),
            None => (
                format!("{}{}", origin.authority(), origin.prefix),
                "hosts = [\"localhost\"]\nany_host = true".into(),
            ),
        };
        let name = name.replace(|it: char| !it.is_ascii_alphanumeric(), "-");
        let name = name.trim_matches('-');
        // An origin with a public name of its own will not know the site's.
        let has_own_name = origin.host.contains('.') && origin.host.parse::<IpAddr>().is_err();
        let origin_host = if has_own_name || self.insists_on_its_port && !self.has_tls() {
            "origin"
        } else {
            "client"
        };
        let mut text = format!(
            "[[site]]\nname = \"{name:.63}\"\n{hosts_line}\norigin = {}\norigin_host = \"{origin_host}\"\ncompress = true\n",
            Value::from(origin.to_string())
        );
        if self.has_tls() {
            text += "tls = \"auto\"\n";
            if hosts.iter().all(|host| self.can_get_a_certificate(host)) {
                text += "https_redirect = true\n";
            }
        }
        Ok(text + "\n")
    }

    /// It names the node's folder, which two servers on one machine cannot share.
    fn node_name(&self) -> String {
        match self.args.listen {
            None => "server".into(),
            Some(address) if address.ip().is_unspecified() => format!("server-{}", address.port()),
            Some(address) => {
                format!("server-{}-{}", address.ip(), address.port()).replace(':', "-")
            }
        }
    }

    fn node(&self) -> String {
        let private_ip = self.private_ip();
        let addresses = match self.listen.ip() {
            ip if ip.is_loopback() => format!("ip = \"{ip}\""),
            ip if ip.is_unspecified() => format!(
                "ip = \"{private_ip}\"       # with more nodes, the address that DNS hands out\n\
                 bind = \"{ip}\"\n\
                 peer_ip = \"{private_ip}\"  # for the other nodes and the dashboard"
            ),
            ip => format!(
                "ip = \"{ip}\"\npeer_ip = \"{private_ip}\"  # for the other nodes and the dashboard"
            ),
        };
        format!(
            "[[region]]\nname = \"here\"\ntakeover = \"off\"\n\n[[node]]\nname = \"{}\"\nregion = \"here\"\n{addresses}\n",
            self.node_name()
        )
    }
}
