//! The exchange that opens every connection to a peer port. Each side proves that it has the
//! cluster's secret, without sending it, and a recording of one exchange is no use in another.
//!
//! ```text
//! caller:  "\0ringcdn", version, 1 for TLS or 0, nonce, proof("knock"), and then at once TLS
//!
//! or, on loopback alone:
//! callee:  0, nonce, proof("callee")
//! caller:  proof("caller"), then HTTP/1.1
//! ```
//!
//! The knock says which secret the caller has, and keeps a stranger from collecting anything to
//! guess the secret against. A refusal has the form of a TLS alert, so that the caller need not
//! wait for a welcome.

use std::io;
use std::net::SocketAddr;

use hmac::{Hmac, KeyInit, Mac};
use ringcdn_config::{Keyring, Secret};
use sha2::Sha256;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::keep_alive;
use crate::socket::{Duplex, Wire, linger};

/// No HTTP request begins with a zero byte.
const MAGIC: &[u8; 8] = b"\0ringcdn";
/// Covers this exchange, the `ringcdn-` headers and the placement hashes.
const VERSION: u8 = 1;

const WELCOME: u8 = 0;
/// A fatal alert, without its last byte.
const ALERT: [u8; 6] = [21, 3, 3, 0, 2, 2];
const WRONG_SECRET: u8 = 49;
const WRONG_VERSION: u8 = 70;
const NOT_ENCRYPTED: u8 = 71;

/// rustls asks for 4 KiB at a time, which would be 256 calls into the kernel for a slice.
const READ_BUFFER: usize = 64 << 10;

type Nonce = [u8; 16];
type Proof = [u8; 32];

/// A connection to a peer port, ready for HTTP.
pub type PeerStream = Box<dyn Duplex>;

/// Why a peer cannot be talked to.
#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    /// The connection failed.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// The two have no secret in common.
    #[error("it has a different secret")]
    WrongSecret,
    /// It speaks another version of the peer protocol.
    #[error("it speaks another version of the peer protocol")]
    WrongVersion,
    /// It wants TLS, which this side has not offered.
    #[error("it is not reached over loopback, and wants encryption. Set encrypt_loopback")]
    NotEncrypted,
    /// What answered is not a ringcdn node.
    #[error("it is not a ringcdn node")]
    Stranger,
}

impl PeerError {
    fn of_alert(code: u8) -> Self {
        match code {
            WRONG_SECRET => Self::WrongSecret,
            WRONG_VERSION => Self::WrongVersion,
            NOT_ENCRYPTED => Self::NotEncrypted,
            _ => Self::Stranger,
        }
    }

    fn of_tls(error: io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::AlertReceived(alert)) => Self::of_alert(u8::from(*alert)),
            Some(_) => Self::Stranger,
            None => Self::Io(error),
        }
    }
}

fn prover(secret: &Secret, role: &str, parts: &[&[u8]]) -> Hmac<Sha256> {
    let mut mac =
        Hmac::new_from_slice(secret.expose().as_bytes()).expect("HMAC takes a key of any length");
    Mac::update(&mut mac, role.as_bytes());
    parts.iter().for_each(|part| Mac::update(&mut mac, part));
    mac
}

fn prove(secret: &Secret, role: &str, parts: &[&[u8]]) -> Proof {
    prover(secret, role, parts).finalize().into_bytes().into()
}

async fn verify(
    stream: &mut TcpStream,
    secret: &Secret,
    role: &str,
    parts: &[&[u8]],
) -> Result<(), PeerError> {
    let proof: Proof = read(stream).await?;
    prover(secret, role, parts)
        .verify_slice(&proof)
        .map_err(|_| PeerError::WrongSecret)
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

/// Tries each secret in turn. The caller sets the time limit.
pub async fn connect_peer(address: SocketAddr, keyring: &Keyring) -> Result<PeerStream, PeerError> {
    let is_encrypted = keyring.encrypts_loopback || !address.ip().is_loopback();
    for secret in keyring.secrets() {
        match Box::pin(call(address, secret, is_encrypted)).await {
            Err(PeerError::WrongSecret) => {}
            settled => return settled,
        }
    }
    Err(PeerError::WrongSecret)
}

async fn call(
    address: SocketAddr,
    secret: &Secret,
    is_encrypted: bool,
) -> Result<PeerStream, PeerError> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    keep_alive(&stream)?;
    let ours = nonce()?;
    let mode = [u8::from(is_encrypted)];
    let knock = prove(secret, "knock", &[&mode, &ours]);
    stream
        .write_all(&[&MAGIC[..], &[VERSION], &mode, &ours, &knock].concat())
        .await?;
    if is_encrypted {
        let connector = ringcdn_tls::peer::connector(secret).map_err(io::Error::other)?;
        let connecting = connector.connect(
            address.ip().into(),
            BufReader::with_capacity(READ_BUFFER, stream),
        );
        return Ok(Box::new(connecting.await.map_err(PeerError::of_tls)?));
    }
    match stream.read_u8().await? {
        WELCOME => {}
        first if first == ALERT[0] => {
            return Err(PeerError::of_alert(read::<6>(&mut stream).await?[5]));
        }
        _ => return Err(PeerError::Stranger),
    }
    let theirs: Nonce = read(&mut stream).await?;
    verify(&mut stream, secret, "callee", &[&ours, &theirs]).await?;
    stream
        .write_all(&prove(secret, "caller", &[&ours, &theirs]))
        .await?;
    Ok(Box::new(stream))
}

async fn refuse<T>(mut stream: TcpStream, code: u8) -> Result<T, PeerError> {
    stream.write_all(&[&ALERT[..], &[code]].concat()).await?;
    linger(Wire::Plain(stream)).await;
    Err(PeerError::of_alert(code))
}

/// The callee's half of the exchange. It gives the secret that the caller has proven.
pub(crate) async fn accept_peer(
    mut stream: TcpStream,
    keyring: &Keyring,
) -> Result<(Wire, Secret), PeerError> {
    if read(&mut stream).await? != *MAGIC {
        return Err(PeerError::Stranger);
    }
    if stream.read_u8().await? != VERSION {
        return refuse(stream, WRONG_VERSION).await;
    }
    let (mode, theirs): ([u8; 1], Nonce) = (read(&mut stream).await?, read(&mut stream).await?);
    let knock: Proof = read(&mut stream).await?;
    let fits = |secret: &&Secret| {
        prover(secret, "knock", &[&mode, &theirs])
            .verify_slice(&knock)
            .is_ok()
    };
    let Some(secret) = keyring.secrets().iter().find(fits) else {
        return refuse(stream, WRONG_SECRET).await;
    };
    if mode != [0] {
        let acceptor = ringcdn_tls::peer::acceptor(secret).map_err(io::Error::other)?;
        return Ok((Wire::encrypt(stream, &acceptor).await?, secret.clone()));
    }
    if !stream.peer_addr()?.ip().to_canonical().is_loopback() {
        return refuse(stream, NOT_ENCRYPTED).await;
    }
    let ours = nonce()?;
    stream
        .write_all(
            &[
                &[WELCOME][..],
                &ours,
                &prove(secret, "callee", &[&theirs, &ours]),
            ]
            .concat(),
        )
        .await?;
    verify(&mut stream, secret, "caller", &[&theirs, &ours]).await?;
    Ok((Wire::Plain(stream), secret.clone()))
}
