//! Adds and removes one address, as rtnetlink(7) describes. The crate for all of that protocol
//! takes longer to build than any other dependency.

use std::io;
use std::net::IpAddr;

use nix::libc::{self, IFA_ADDRESS, IFA_CACHEINFO, IFA_LOCAL, RTM_DELADDR, RTM_NEWADDR};
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};

/// The length of `nlmsghdr`.
const HEADER: usize = 16;

/// It is never preferred, or this node's own connections would start from an address that moves.
pub(super) fn add_address(interface: u32, ip: IpAddr, valid_seconds: u32) -> io::Result<()> {
    let lifetimes = attribute(
        IFA_CACHEINFO,
        [0, valid_seconds, 0, 0]
            .map(u32::to_ne_bytes)
            .as_flattened(),
    );
    request(
        RTM_NEWADDR,
        libc::NLM_F_CREATE | libc::NLM_F_REPLACE,
        &[address(interface, ip), lifetimes].concat(),
    )
}

pub(super) fn remove_address(interface: u32, ip: IpAddr) -> io::Result<()> {
    request(RTM_DELADDR, 0, &address(interface, ip))
}

/// An `ifaddrmsg` with its attributes. An address is known to be a duplicate while it moves, so
/// that is not checked.
fn address(interface: u32, ip: IpAddr) -> Vec<u8> {
    let (family, octets) = match ip {
        IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
    };
    let head = [
        family as u8,
        octets.len() as u8 * 8,
        libc::IFA_F_NODAD as u8,
        libc::RT_SCOPE_UNIVERSE,
    ];
    let [local, remote] = [IFA_LOCAL, IFA_ADDRESS].map(|kind| attribute(kind, &octets));
    [&head[..], &interface.to_ne_bytes(), &local, &remote].concat()
}

/// `value` is whole words of four bytes, so it needs no padding.
fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    [
        &(4 + value.len() as u16).to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        value,
    ]
    .concat()
}

/// The kernel handles the message within the send, so nothing here waits.
fn request(kind: u16, flags: libc::c_int, body: &[u8]) -> io::Result<()> {
    let length = (HEADER + body.len()) as u32;
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK | flags) as u16;
    let message = [
        &length.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        body,
    ]
    .concat();
    let socket = socket_with(
        AddressFamily::NETLINK,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        None,
    )?;
    send(&socket, &message, SendFlags::empty())?;
    // The acknowledgement begins with zero, or with an error's number negated.
    let mut answer = [0; HEADER + 4];
    recv(&socket, &mut answer, RecvFlags::DONTWAIT)?;
    let [.., a, b, c, d] = answer;
    match i32::from_ne_bytes([a, b, c, d]) {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(-code)),
    }
}
