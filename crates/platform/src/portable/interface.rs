//! Addresses cannot be put on an interface here.

use std::io;
use std::net::IpAddr;

/// There is no value of this type.
#[non_exhaustive]
pub enum Interface {}

#[expect(missing_docs, reason = "only `find` can be called")]
impl Interface {
    /// It always fails.
    pub fn find(_name: Option<&str>, _ip: IpAddr, _peer_ip: IpAddr) -> io::Result<Self> {
        Err(io::Error::other(
            "takeover = \"interface\" works only on Linux. Use takeover_command instead.",
        ))
    }

    pub fn check(&self, _ip: IpAddr) -> io::Result<()> {
        match *self {}
    }

    pub fn add(&self, _ip: IpAddr, _seconds: u32) -> io::Result<()> {
        match *self {}
    }

    pub fn remove(&self, _ip: IpAddr) -> io::Result<()> {
        match *self {}
    }

    pub fn announce(&self, _ip: IpAddr) -> io::Result<()> {
        match *self {}
    }
}
