//! A mapper's ports for DNS and for the redirector. They are opened first, and served a little
//! later.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use ringcdn_config::{Config, Limits, Node};
use ringcdn_mapper::{Mapper, Redirector, serve_dns};
use ringcdn_net::{Binding, Connections, Protocols, Server, Workers};
use ringcdn_tls::Certificates;

#[derive(Default)]
pub(super) struct MapperPorts {
    dns: Vec<(UdpSocket, TcpListener)>,
    redirect: Vec<TcpListener>,
}

impl MapperPorts {
    /// None for a node that is no mapper.
    pub(super) fn open(config: &Config, own: &Node) -> anyhow::Result<Self> {
        let mut ports = Self::default();
        if !own.mapper {
            return Ok(ports);
        }
        let is_floating = own
            .region
            .is_some_and(|region| config[region].takeover.moves_addresses());
        let binding = Binding {
            is_floating,
            ..Binding::default()
        };
        for ip in own.public_binds() {
            let dns = SocketAddr::new(ip, config.ports.dns);
            ports
                .dns
                .push((binding.udp("dns", dns)?, binding.tcp("dns", dns)?));
            if let Some(port) = config.ports.redirect {
                ports
                    .redirect
                    .push(binding.tcp("redirect", SocketAddr::new(ip, port))?);
            }
        }
        Ok(ports)
    }

    /// Gives a second handle on each socket for DNS, and the redirector's connections.
    pub(super) fn serve(
        self,
        mapper: &Arc<Mapper>,
        limits: Limits,
        workers: &Workers,
        certificates: &Arc<Certificates>,
    ) -> anyhow::Result<(Vec<OwnedFd>, Connections)> {
        let mut sockets = Vec::new();
        for (udp, tcp) in self.dns {
            sockets.extend([udp.try_clone()?.into(), tcp.try_clone()?.into()]);
            serve_dns(mapper, udp, tcp, workers.count())?;
        }
        let redirector = Server::public(Redirector::new(mapper, certificates), limits);
        for listener in self.redirect {
            redirector.listen(listener, Protocols::either(certificates), workers)?;
        }
        Ok((sockets, redirector.connections()))
    }
}
