//! A scripted HTTP/1.1 origin that records what it is asked.

use std::collections::{HashMap, VecDeque};
use std::io::{self, BufReader, BufWriter};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};

use super::{Port, Reply, Request, eventually, wire};

type Handler = Arc<dyn Fn(&Request) -> Reply + Send + Sync>;

#[derive(Default)]
struct Script {
    by_path: HashMap<String, VecDeque<Reply>>,
    otherwise: Option<Handler>,
    received: Vec<Request>,
    forgetful: bool,
}

/// A path with no reply and no handler gets a 404 that may not be stored.
pub struct Origin {
    port: Port,
    script: Arc<Mutex<Script>>,
    server: Mutex<Option<Server>>,
}

impl Origin {
    pub fn start() -> Self {
        Self::start_on(Port::reserve())
    }

    pub fn start_on(port: Port) -> Self {
        let origin = Self {
            port,
            script: Arc::default(),
            server: Mutex::default(),
        };
        origin.restart();
        origin
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// Answers `path`, with any query or method, with `reply` from now on.
    pub fn on(&self, path: &str, reply: Reply) {
        self.script(path, [reply]);
    }

    /// Answers `path` with these replies in turn; the last one repeats.
    pub fn script(&self, path: &str, replies: impl IntoIterator<Item = Reply>) {
        self.script
            .lock()
            .unwrap()
            .by_path
            .insert(path.into(), replies.into_iter().collect());
    }

    /// Leaves `path` to the handler again.
    pub fn unscript(&self, path: &str) {
        self.script.lock().unwrap().by_path.remove(path);
    }

    /// Answers every path that has no script. Each connection calls it on a thread of its own.
    pub fn handle(&self, handler: impl Fn(&Request) -> Reply + Send + Sync + 'static) {
        self.script.lock().unwrap().otherwise = Some(Arc::new(handler));
    }

    /// Stops recording requests, for a test that sends too many to keep.
    pub fn keep_no_record(&self) {
        self.script.lock().unwrap().forgetful = true;
    }

    pub fn all_requests(&self) -> Vec<Request> {
        self.script.lock().unwrap().received.clone()
    }

    /// The requests for `path`, with any query, oldest first.
    pub fn requests(&self, path: &str) -> Vec<Request> {
        let script = self.script.lock().unwrap();
        script
            .received
            .iter()
            .filter(|request| request.path() == path)
            .cloned()
            .collect()
    }

    pub fn count(&self, path: &str) -> usize {
        self.requests(path).len()
    }

    #[track_caller]
    pub fn last(&self, path: &str) -> Request {
        self.requests(path)
            .pop()
            .expect("the origin has had no request for this path")
    }

    /// Waits until at least `count` requests for `path` have arrived, answered or not.
    #[track_caller]
    pub fn wait_for(&self, path: &str, count: usize) {
        eventually(
            &format!("the origin has had {count} requests for {path}"),
            || self.count(path) >= count,
        );
    }

    /// Closes every connection and refuses new ones.
    pub fn stop(&self) {
        *self.server.lock().unwrap() = None;
    }

    pub fn restart(&self) {
        self.stop();
        *self.server.lock().unwrap() = Some(Server::start(self.addr(), self.script.clone()));
    }
}

struct Server {
    addr: SocketAddr,
    stopping: Arc<AtomicBool>,
    acceptor: Option<JoinHandle<()>>,
}

impl Server {
    fn start(addr: SocketAddr, script: Arc<Mutex<Script>>) -> Self {
        let listener = TcpListener::bind(addr).unwrap();
        // The standard backlog of 128 would delay a burst of connections by whole seconds.
        socket2::SockRef::from(&listener).listen(1024).unwrap();
        let stopping = Arc::new(AtomicBool::new(false));
        let stop = stopping.clone();
        let acceptor = thread::spawn(move || {
            let mut open: Vec<Weak<TcpStream>> = Vec::new();
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !stop.load(Ordering::SeqCst))
            {
                let (stream, script) = (Arc::new(stream), script.clone());
                open.retain(|stream| stream.strong_count() > 0);
                open.push(Arc::downgrade(&stream));
                thread::spawn(move || serve(&stream, &script));
            }
            for stream in open.iter().filter_map(Weak::upgrade) {
                let _ = stream.shutdown(Shutdown::Both);
            }
        });
        Self {
            addr,
            stopping,
            acceptor: Some(acceptor),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::SeqCst);
        let _wakes_the_acceptor = TcpStream::connect(self.addr);
        let _ = self.acceptor.take().map(JoinHandle::join);
    }
}

fn serve(mut stream: &TcpStream, script: &Mutex<Script>) -> io::Result<u64> {
    stream.set_nodelay(true)?;
    let mut input = BufReader::new(stream);
    loop {
        let (words, headers) = wire::read_head(&mut input)?;
        let mut body = Vec::new();
        if wire::is_framed(&headers) {
            wire::read_body(&mut input, &headers, &mut body)?;
        }
        let request = Request {
            method: words[0].clone(),
            target: words[1].clone(),
            headers,
            body,
        };
        let reply = choose_reply(script, &request);
        reply.write(
            &request.method,
            &mut BufWriter::with_capacity(64 * 1024, stream),
        )?;
        if reply.status == 101 {
            return io::copy(&mut input, &mut stream);
        }
    }
}

fn choose_reply(script: &Mutex<Script>, request: &Request) -> Reply {
    let handler = {
        let mut script = script.lock().unwrap();
        if !script.forgetful {
            script.received.push(request.clone());
        }
        match script.by_path.get_mut(request.path()) {
            Some(replies) if replies.len() > 1 => return replies.pop_front().unwrap(),
            Some(replies) => return replies[0].clone(),
            None => script.otherwise.clone(),
        }
    };
    handler.map_or_else(
        || Reply::status(404).cache_control("no-store"),
        |handler| handler(request),
    )
}
