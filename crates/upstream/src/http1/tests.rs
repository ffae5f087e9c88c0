use http::{HeaderMap, HeaderValue, Method, header};
use tokio::io::{AsyncWriteExt, DuplexStream};

use super::*;

/// A connection whose server sends `text` in parts of `part` bytes, and is then given back.
fn answering(text: &str, part: usize) -> (Box<Connection>, tokio::task::JoinHandle<DuplexStream>) {
    let (ours, mut theirs) = tokio::io::duplex(part);
    let text = text.to_owned();
    let server = tokio::spawn(async move {
        let _ = theirs.write_all(text.as_bytes()).await;
        theirs
    });
    (
        Connection::new(Box::new(ours), ([127, 0, 0, 1], 80).into()),
        server,
    )
}

/// The head and the body of a response after which the server closes, and whether it has said that
/// it would not.
async fn read_in_parts(text: &str, part: usize) -> Result<(ResponseHead, String, bool), ErrorKind> {
    let (mut connection, server) = answering(text, part);
    drop(server);
    let head = connection
        .send(b"", None, false)
        .await
        .map_err(|error| error.kind())?;
    let mut body = Vec::new();
    while let Some(bytes) = connection.next().await.map_err(|error| error.kind())? {
        body.extend(bytes);
    }
    Ok((head, String::from_utf8(body).unwrap(), connection.finish()))
}

/// It has to come out the same wherever the text is cut into reads.
async fn read(text: &str) -> Result<(String, bool), ErrorKind> {
    let whole = read_in_parts(text, text.len().max(1))
        .await
        .map(|(_, body, stays_open)| (body, stays_open));
    for part in 1..text.len().min(40) {
        assert_eq!(
            read_in_parts(text, part)
                .await
                .map(|(_, body, open)| (body, open)),
            whole,
            "{part}: {text:?}"
        );
    }
    whole
}

const OK: &str = "HTTP/1.1 200 OK\r\n";
const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

#[tokio::test]
async fn a_body_ends_where_its_head_says() {
    for (text, body, stays_open) in [
        (format!("{OK}Content-Length: 5\r\n\r\nhello"), "hello", true),
        (
            format!("{OK}Content-Length: 5, 5\r\ncontent-length : 5\r\n\r\nhello"),
            "hello",
            true,
        ),
        (
            format!("{OK}Content-Length: 5\r\nConnection: x, Close\r\n\r\nhello"),
            "hello",
            false,
        ),
        (format!("{OK}\r\nhello"), "hello", false),
        (
            format!("{OK}Transfer-Encoding: odd\r\nContent-Length: 2\r\n\r\nhello"),
            "hello",
            false,
        ),
        (
            format!("{CHUNKED}2;a=\"b\"\r\nhe\r\n003 \r\nllo\r\n0\r\n\r\n"),
            "hello",
            true,
        ),
        (
            format!("{CHUNKED}A\r\n0\r\n\r\n0\r\n\r\n\r\n0\r\nSum: 1\r\nMore: 2\r\n\r\n"),
            "0\r\n\r\n0\r\n\r\n",
            true,
        ),
        (
            format!(
                "{OK}Content-Length: 1\r\nTransfer-Encoding: Chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n"
            ),
            "hi",
            false,
        ),
        (
            format!(
                "HTTP/1.1 100 Go\r\n\r\nHTTP/1.1 103\r\nLink: <a>\r\n\r\n{OK}Content-Length: 1\r\n\r\na"
            ),
            "a",
            true,
        ),
        (
            "HTTP/1.1 304 Same\r\nContent-Length: 5\r\n\r\n".into(),
            "",
            true,
        ),
        (
            "HTTP/1.1 204 None\nTransfer-Encoding: chunked\n\n".into(),
            "",
            true,
        ),
        (
            "HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nhi".into(),
            "hi",
            false,
        ),
        (
            "HTTP/1.0 200 OK\r\nContent-Length: 2\r\nConnection: Keep-Alive\r\n\r\nhi".into(),
            "hi",
            true,
        ),
    ] {
        assert_eq!(read(&text).await, Ok((body.into(), stays_open)), "{text:?}");
    }
}

#[tokio::test]
async fn an_answer_that_is_cut_anywhere_never_looks_whole() {
    for text in [
        format!("{OK}Content-Length: 5\r\n\r\nhello"),
        format!("{CHUNKED}5\r\nhello\r\n0\r\nA: b\r\n\r\n"),
    ] {
        let body_at = text.find("\r\n\r\n").unwrap() + 4;
        for end in 0..text.len() {
            assert_eq!(
                read(&text[..end]).await,
                Err(if end < body_at {
                    ErrorKind::Closed
                } else {
                    ErrorKind::Cut
                })
            );
        }
    }
}

#[tokio::test]
async fn unclear_framing_is_an_error() {
    for length in [
        "5, 6",
        "5\r\nContent-Length: 6\r\nContent-Length: 5",
        "+5",
        "-1",
        "",
        "0x5",
        "18446744073709551615",
    ] {
        assert_eq!(
            read(&format!("{OK}Content-Length: {length}\r\n\r\nhello")).await,
            Err(ErrorKind::Malformed)
        );
    }
    for head in [
        "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked",
        "HTTP/1.1 099 Odd",
        "SSH-2.0",
        "HTTP/1.1 200\r\nA",
    ] {
        assert_eq!(
            read(&format!("{head}\r\n\r\n")).await,
            Err(ErrorKind::Malformed),
            "{head}"
        );
    }
    for codings in [
        "gzip, chunked",
        "GZIP",
        "deflate\r\nTransfer-Encoding: chunked",
        "odd, chunked",
        "chunked, odd",
    ] {
        let text = format!("{OK}Transfer-Encoding: {codings}\r\n\r\n1\r\na\r\n0\r\n\r\n");
        assert_eq!(read(&text).await, Err(ErrorKind::Malformed), "{codings}");
    }
    for start in [
        "\r\n\r\n",
        ";\r\n\r\n",
        "1\r\nab\r\n",
        "1\na\r\n",
        "1;\n\r\na\r\n",
        "-1\r\n",
        "10000000000000000\r\n",
    ] {
        assert_eq!(
            read(&format!("{CHUNKED}{start}0\r\n\r\n")).await,
            Err(ErrorKind::Cut),
            "{start:?}"
        );
    }
}

#[tokio::test]
async fn what_has_no_end_is_given_up_while_the_server_still_sends() {
    let endless = "a".repeat(4 * READ_BUFFER);
    for start in [
        format!("{OK}A: "),
        format!("{CHUNKED}1;"),
        format!("{CHUNKED}0\r\nA: "),
    ] {
        let (mut connection, server) = answering(&(start + &endless), 4096);
        let error = match connection.send(b"", None, false).await {
            Ok(_) => connection.next().await.unwrap_err(),
            Err(error) => error,
        };
        assert!(
            matches!(error.kind(), ErrorKind::Malformed | ErrorKind::Cut) && !server.is_finished()
        );
    }
}

#[tokio::test]
async fn a_connection_with_bytes_to_spare_is_not_used_again() {
    let (mut connection, _server) = answering(&format!("{OK}Content-Length: 5\r\n\r\nhello"), 100);
    assert_eq!(
        connection.send(b"", None, true).await.unwrap().headers[header::CONTENT_LENGTH],
        "5"
    );
    assert_eq!(
        (connection.next().await.unwrap(), connection.finish()),
        (None, false)
    );

    let (mut connection, server) = answering(&format!("{OK}Content-Length: 0\r\n\r\n"), 100);
    connection.send(b"", None, false).await.unwrap();
    assert!(connection.finish() && connection.is_quiet());
    let mut server = server.await.unwrap();
    server
        .write_all(b"HTTP/1.1 408 Timeout\r\n\r\n")
        .await
        .unwrap();
    assert!(!connection.is_quiet());
}

#[tokio::test]
async fn values_come_out_as_they_were_sent() {
    let (head, ..) = read_in_parts(
        &format!("{OK}A: one,\r\n\t two\r\nB:\r\na:  grüß \r\n\r\n"),
        7,
    )
    .await
    .unwrap();
    let values: Vec<&[u8]> = head.headers.values().map(HeaderValue::as_bytes).collect();
    assert_eq!(values, [b"one, two", "grüß".as_bytes(), b""]);
}

#[test]
fn only_the_body_decides_how_a_request_is_framed() {
    let write = |url, length: Option<u64>, body| {
        let mut headers =
            HeaderMap::from_iter([(header::X_FRAME_OPTIONS, HeaderValue::from_static("a"))]);
        headers.extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
        RequestHead {
            method: &Method::PUT,
            url: ["/p", url],
            given: &headers,
            left_out: Vec::new(),
            added: HeaderMap::new(),
        }
        .write(body)
        .map_err(|error| error.kind())
        .map(|it| String::from_utf8(it).unwrap())
    };
    let with = |framing| {
        Ok(format!(
            "PUT /p/a HTTP/1.1\r\nX-Frame-Options: a\r\n{framing}\r\n"
        ))
    };
    assert_eq!(write("/a", None, None), with(""));
    assert_eq!(write("/a", Some(9), None), with("Content-Length: 0\r\n"));
    assert_eq!(
        write("/a", Some(9), Some(Some(3))),
        with("Content-Length: 3\r\n")
    );
    assert_eq!(
        write("/a", Some(9), Some(None)),
        with("Transfer-Encoding: chunked\r\n")
    );
    assert_eq!(write("/a b", None, None), Err(ErrorKind::BadPath));
}
