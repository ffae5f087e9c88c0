//! `up --expose`. The demo's nodes are on loopback addresses, which nothing outside a container can
//! reach. So its ports are opened on the other addresses too, and what comes there is passed on.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use ringcdn_config::Config;
use ringcdn_net::{Acceptor, bind_tcp, bind_udp};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// For each port.
const MAX_CLIENTS: usize = 256;
const DNS_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_DNS_LENGTH: usize = 4096;

/// Offers the default region's edges, the mapper's DNS and its dashboard.
pub(super) fn open(config: &Config) -> anyhow::Result<()> {
    let ports = config.ports;
    let mut mappers = config.nodes.iter().filter(|node| node.mapper);
    let mapper = mappers.next().context("the demo has no mapper")?.ip;
    let edges = &config[config.dns.default_region].nodes;
    let edges: Vec<IpAddr> = edges.iter().map(|node| config[*node].ip).collect();
    let ips = outer_addresses()?;
    ensure!(
        !ips.is_empty(),
        "--expose has found no IPv4 address but loopback"
    );
    for ip in ips {
        for (key, port, targets) in [
            ("http", ports.http, edges.clone()),
            ("https", ports.https, edges.clone()),
            ("dns", ports.dns, vec![mapper]),
            ("admin", ports.admin, vec![mapper]),
        ] {
            let listener = TcpListener::from_std(bind_tcp(key, (ip, port).into())?)?;
            let targets = targets.into_iter().map(|ip| (ip, port).into()).collect();
            tokio::spawn(pass_connections(Acceptor::new(listener), targets));
        }
        let socket = UdpSocket::from_std(bind_udp("dns", (ip, ports.dns).into())?)?;
        tokio::spawn(pass_queries(socket.into(), (mapper, ports.dns).into()));
    }
    Ok(())
}

fn outer_addresses() -> io::Result<Vec<Ipv4Addr>> {
    let ips = nix::ifaddrs::getifaddrs()?.filter_map(|it| Some(it.address?.as_sockaddr_in()?.ip()));
    Ok(ips.filter(|ip| !ip.is_loopback()).collect())
}

/// Each goes to the first of `targets` that takes it.
async fn pass_connections(mut acceptor: Acceptor, targets: Arc<[SocketAddr]>) {
    let room = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = Arc::clone(&room).acquire_owned().await {
        let (mut client, _) = acceptor.next().await;
        let targets = Arc::clone(&targets);
        tokio::spawn(async move {
            let _place = place;
            let mut node = TcpStream::connect(&targets[..]).await?;
            node.set_nodelay(true)?;
            tokio::io::copy_bidirectional(&mut client, &mut node).await
        });
    }
}

async fn pass_queries(socket: Arc<UdpSocket>, mapper: SocketAddr) {
    let room = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = Arc::clone(&room).acquire_owned().await {
        let mut buffer = vec![0; MAX_DNS_LENGTH];
        let Ok((length, client)) = socket.recv_from(&mut buffer).await else {
            continue;
        };
        let socket = Arc::clone(&socket);
        tokio::spawn(timeout(DNS_TIMEOUT, async move {
            let _place = place;
            let asking = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
            asking.connect(mapper).await?;
            asking.send(&buffer[..length]).await?;
            let length = asking.recv(&mut buffer).await?;
            socket.send_to(&buffer[..length], client).await
        }));
    }
}
