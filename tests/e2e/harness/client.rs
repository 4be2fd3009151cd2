//! An HTTP/1.1 client that can stop at any point of an exchange. Dropping it disconnects.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};

use rustix::process::{Resource, getrlimit, setrlimit};

use super::{PATIENCE, Request, Response, wire};

pub struct Connection {
    stream: BufReader<TcpStream>,
    /// The response being read. Its status is 0 until the final head has arrived.
    response: Response,
    closed: bool,
}

impl Connection {
    #[track_caller]
    pub fn open(addr: SocketAddr) -> Self {
        Self::try_open(addr).unwrap_or_else(|error| panic!("cannot connect to {addr}: {error}"))
    }

    pub fn try_open(addr: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(addr)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self {
            stream: BufReader::new(stream),
            response: Response::default(),
            closed: false,
        })
    }

    #[track_caller]
    pub fn send(&mut self, request: Request) -> Response {
        self.start(request).finish()
    }

    /// Sends a request without waiting for its response.
    pub fn start(&mut self, request: Request) -> &mut Self {
        let asked = format!("{} {}", request.method, request.target);
        let head = wire::encode_head(&format!("{asked} HTTP/1.1"), &request.headers);
        self.response = Response {
            asked,
            ..Response::default()
        };
        // A server may answer and close before it has read everything; reading tells what happened.
        let _ = self
            .stream
            .get_mut()
            .write_all(&[head, request.body].concat());
        self
    }

    /// Waits for the head of the final response.
    #[track_caller]
    pub fn head(&mut self) -> &Response {
        if let Err(error) = self.read_head() {
            panic!("no response to {}: {error}", self.response.asked);
        }
        &self.response
    }

    /// Waits until part of the body has arrived, and shows it, framing included, without consuming it.
    #[track_caller]
    pub fn peek_body(&mut self) -> &[u8] {
        self.head();
        self.stream.fill_buf().expect("no part of the body arrived")
    }

    /// Waits for the whole response.
    #[track_caller]
    pub fn finish(&mut self) -> Response {
        match self.try_finish() {
            Ok(response) => response,
            Err(error) => panic!("incomplete response ({error}): {:?}", self.response),
        }
    }

    /// Like [`Self::finish`], but a cut connection is an error and not a failure. A time-out still fails the test.
    #[track_caller]
    pub fn try_finish(&mut self) -> io::Result<Response> {
        let result = self.read_head().and_then(|()| self.read_body());
        self.closed =
            result.is_err() || self.response.headers.get("connection").as_deref() == Some("close");
        let hung = result
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        assert!(!hung, "the request hung: {:?}", self.response);
        result.map(|()| std::mem::take(&mut self.response))
    }

    /// Whether the last exchange ended the connection.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// The bare stream, for a protocol that follows a 101.
    pub fn stream(&mut self) -> &mut BufReader<TcpStream> {
        &mut self.stream
    }

    fn read_head(&mut self) -> io::Result<()> {
        while self.response.status == 0 {
            let (words, headers) = wire::read_head(&mut self.stream)?;
            let status = words.get(1).and_then(|status| status.parse().ok());
            match status.ok_or_else(|| io::Error::other(format!("bad status line {words:?}")))? {
                status @ (100 | 102..200) => self.response.interim.push((status, headers)),
                status => (self.response.status, self.response.headers) = (status, headers),
            }
        }
        Ok(())
    }

    fn read_body(&mut self) -> io::Result<()> {
        let response = &mut self.response;
        if !response.asked.starts_with("HEAD ") && !matches!(response.status, 101 | 204 | 304) {
            response.trailers =
                wire::read_body(&mut self.stream, &response.headers, &mut response.body)?;
        }
        Ok(())
    }
}

/// Lifts the usual limit of 1,024 descriptors, for this process and those that it starts later.
pub fn allow_many_connections() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).unwrap();
}
