//! Puts an address on a network interface, and tells the network where it now is.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6};
use std::os::fd::AsRawFd;

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::sys::socket::{LinkAddr, MsgFlags, SockaddrStorage, sendto};
use socket2::{Domain, Protocol, Socket, Type};

use super::netlink;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// A network interface of this machine.
pub struct Interface {
    name: String,
    link: LinkAddr,
    /// Its addresses, with their prefix lengths.
    networks: Vec<(IpAddr, u32)>,
}

fn ip_of(address: SockaddrStorage) -> Option<IpAddr> {
    address
        .as_sockaddr_in()
        .map(|v4| v4.ip().into())
        .or_else(|| address.as_sockaddr_in6().map(|v6| v6.ip().into()))
}

/// The address as a number. IPv4 takes the leading bits, so that prefixes work alike for both
/// families.
fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(v4) => u128::from(v4.to_bits()) << 96,
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

fn network(entry: &InterfaceAddress) -> Option<(IpAddr, u32)> {
    Some((
        ip_of(entry.address?)?,
        bits(ip_of(entry.netmask?)?).leading_ones(),
    ))
}

fn full_length(ip: IpAddr) -> u32 {
    if ip.is_ipv4() { 32 } else { 128 }
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::PermissionDenied => io::Error::new(
            error.kind(),
            "takeover = \"interface\" needs root, or CAP_NET_ADMIN and CAP_NET_RAW",
        ),
        _ => error,
    }
}

impl Interface {
    /// The one of that `name`, or else the one on the network of `ip`, or else the one that has
    /// `peer_ip`.
    pub fn find(name: Option<&str>, ip: IpAddr, peer_ip: IpAddr) -> io::Result<Self> {
        let entries: Vec<InterfaceAddress> = getifaddrs()?.collect();
        let with = |suits: &dyn Fn(IpAddr, u32) -> bool| {
            let entry = entries
                .iter()
                .find(|entry| network(entry).is_some_and(|(own, length)| suits(own, length)));
            entry.map(|entry| entry.interface_name.as_str())
        };
        let name = name
            .or_else(|| {
                with(&|own, length| {
                    own.is_ipv4() == ip.is_ipv4()
                        && (bits(own) ^ bits(ip)).leading_zeros() >= length
                })
            })
            .or_else(|| with(&|own, _| own == peer_ip))
            .ok_or_else(|| {
                io::Error::other(format!(
                    "no interface is on the network of {ip}. Set interface on the node."
                ))
            })?;
        let own = || entries.iter().filter(|entry| entry.interface_name == name);
        let link = own().find_map(|entry| entry.address?.as_link_addr().copied());
        let link = link
            .ok_or_else(|| io::Error::other(format!("this machine has no interface {name:?}")))?;
        Ok(Self {
            name: name.to_owned(),
            link,
            networks: own().filter_map(network).collect(),
        })
    }

    /// Whether this process could add and announce `ip`.
    pub fn check(&self, ip: IpAddr) -> io::Result<()> {
        if self
            .networks
            .iter()
            .any(|(own, length)| *own == ip && *length < full_length(ip))
        {
            return Err(io::Error::other(format!(
                "{ip} is set up on {} by the system, so it could never move to a buddy. Remove it there: the node adds it itself.",
                self.name
            )));
        }
        Socket::new(Domain::PACKET, Type::RAW, None).map_err(explain)?;
        // Trying to remove an address that is not there shows whether this process is allowed to
        // change addresses.
        self.remove(Ipv4Addr::BROADCAST.into())
    }

    /// The kernel removes the address after `seconds`, unless it is added again.
    pub fn add(&self, ip: IpAddr, seconds: u32) -> io::Result<()> {
        netlink::add_address(self.link.ifindex() as u32, ip, seconds).map_err(explain)
    }

    /// An address that is not there counts as removed.
    pub fn remove(&self, ip: IpAddr) -> io::Result<()> {
        match netlink::remove_address(self.link.ifindex() as u32, ip) {
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => Ok(()),
            outcome => outcome.map_err(explain),
        }
    }

    /// Tells the neighbours that `ip` is here.
    pub fn announce(&self, ip: IpAddr) -> io::Result<()> {
        let hardware = self.link.addr().unwrap_or_default();
        match ip {
            IpAddr::V4(ip) => {
                let socket = Socket::new(Domain::PACKET, Type::RAW, None).map_err(explain)?;
                sendto(
                    socket.as_raw_fd(),
                    &gratuitous_arp(hardware, ip),
                    &self.link,
                    MsgFlags::MSG_DONTWAIT,
                )?;
            }
            IpAddr::V6(ip) => {
                let socket = Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))
                    .map_err(explain)?;
                socket.set_nonblocking(true)?;
                // Neighbours believe only what no router has passed on (RFC 4861 §7.1.2).
                socket.set_multicast_hops_v6(255)?;
                socket.set_multicast_loop_v6(false)?;
                socket.bind(&SocketAddrV6::new(ip, 0, 0, 0).into())?;
                let everyone = SocketAddrV6::new(ALL_NODES, 0, 0, self.link.ifindex() as u32);
                socket.send_to(&neighbour_advertisement(hardware, ip), &everyone.into())?;
            }
        }
        Ok(())
    }
}

/// An Ethernet frame with an ARP request in which the sender asks for its own address (RFC 5227
/// §2.3).
fn gratuitous_arp(hardware: [u8; 6], ip: Ipv4Addr) -> Vec<u8> {
    const ARP: [u8; 2] = [8, 6];
    const ETHERNET_IPV4_REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 1];
    [
        &[0xff; 6][..],
        &hardware,
        &ARP,
        &ETHERNET_IPV4_REQUEST,
        &hardware,
        &ip.octets(),
        &[0; 6],
        &ip.octets(),
    ]
    .concat()
}

/// An unsolicited one that overrides what neighbours have cached (RFC 4861 §7.2.6). The kernel
/// fills in the checksum.
fn neighbour_advertisement(hardware: [u8; 6], ip: Ipv6Addr) -> Vec<u8> {
    const ADVERTISEMENT_WITH_OVERRIDE: [u8; 8] = [136, 0, 0, 0, 0x20, 0, 0, 0];
    const TARGET_LINK_ADDRESS: [u8; 2] = [2, 1];
    [
        &ADVERTISEMENT_WITH_OVERRIDE[..],
        &ip.octets(),
        &TARGET_LINK_ADDRESS,
        &hardware,
    ]
    .concat()
}
