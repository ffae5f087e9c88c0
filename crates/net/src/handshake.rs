//! The exchange that opens every connection to a peer port. Each side proves that it has the cluster's
//! secret, without sending it, and a recording of one exchange is no use in another.
//!
//! ```text
//! caller:  "\0ringcdn", version, nonce, proof("knock")
//! callee:  verdict, nonce, proof("callee")
//! caller:  proof("caller"), then HTTP/1.1
//! ```
//!
//! The knock keeps a stranger from collecting a proof to guess the secret against.

use std::io;
use std::net::SocketAddr;

use hmac::{Hmac, KeyInit, Mac};
use ringcdn_config::Secret;
use sha2::Sha256;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// No HTTP request begins with a zero byte.
const MAGIC: &[u8; 8] = b"\0ringcdn";
/// Covers this exchange, the `ringcdn-` headers and the placement hashes.
const VERSION: u8 = 1;

const WELCOME: u8 = 0;
const WRONG_SECRET: u8 = 1;
const WRONG_VERSION: u8 = 2;

type Nonce = [u8; 16];
type Proof = [u8; 32];

/// Why a peer cannot be talked to.
#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it has a different secret")]
    WrongSecret,
    #[error("it speaks another version of the peer protocol")]
    WrongVersion,
    #[error("it is not a ringcdn node")]
    Stranger,
}

fn prover(secret: &Secret, role: &str, nonces: &[&Nonce]) -> Hmac<Sha256> {
    let mut mac = Hmac::new_from_slice(secret.expose().as_bytes()).expect("HMAC takes a key of any length");
    Mac::update(&mut mac, role.as_bytes());
    nonces.iter().for_each(|nonce| Mac::update(&mut mac, *nonce));
    mac
}

fn prove(secret: &Secret, role: &str, nonces: &[&Nonce]) -> Proof {
    prover(secret, role, nonces).finalize().into_bytes().into()
}

async fn verify(
    stream: &mut TcpStream,
    secret: &Secret,
    role: &str,
    nonces: &[&Nonce],
) -> Result<(), PeerError> {
    let proof: Proof = read(stream).await?;
    prover(secret, role, nonces).verify_slice(&proof).map_err(|_| PeerError::WrongSecret)
}

fn nonce() -> io::Result<Nonce> {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(nonce)
}

async fn read<const N: usize>(stream: &mut TcpStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

/// Opens a connection to a peer port, ready for HTTP. The caller sets the time limit.
pub async fn connect_peer(address: SocketAddr, secret: &Secret) -> Result<TcpStream, PeerError> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let ours = nonce()?;
    stream.write_all(&[&MAGIC[..], &[VERSION], &ours, &prove(secret, "knock", &[&ours])].concat()).await?;
    match stream.read_u8().await? {
        WELCOME => {}
        WRONG_SECRET => return Err(PeerError::WrongSecret),
        WRONG_VERSION => return Err(PeerError::WrongVersion),
        _ => return Err(PeerError::Stranger),
    }
    let theirs: Nonce = read(&mut stream).await?;
    verify(&mut stream, secret, "callee", &[&ours, &theirs]).await?;
    stream.write_all(&prove(secret, "caller", &[&ours, &theirs])).await?;
    Ok(stream)
}

/// The callee's half of the exchange.
pub(crate) async fn accept_peer(stream: &mut TcpStream, secret: &Secret) -> Result<(), PeerError> {
    if read(stream).await? != *MAGIC {
        return Err(PeerError::Stranger);
    }
    if stream.read_u8().await? != VERSION {
        stream.write_u8(WRONG_VERSION).await?;
        return Err(PeerError::WrongVersion);
    }
    let theirs: Nonce = read(stream).await?;
    if let Err(error) = verify(stream, secret, "knock", &[&theirs]).await {
        stream.write_u8(WRONG_SECRET).await?;
        return Err(error);
    }
    let ours = nonce()?;
    stream.write_all(&[&[WELCOME][..], &ours, &prove(secret, "callee", &[&theirs, &ours])].concat()).await?;
    verify(stream, secret, "caller", &[&theirs, &ours]).await
}
