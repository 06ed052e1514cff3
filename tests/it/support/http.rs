//! A caller of the API on one kept-alive connection.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::{eventually, until};

/// The API closes a connection after 30 idle seconds, which a test may spend waiting for something else.
const MAX_IDLE: Duration = Duration::from_secs(20);

pub struct Caller {
    stream: BufReader<TcpStream>,
    port: u16,
    last_used: Instant,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: String,
}

impl Answer {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

/// Waits for the port to open.
#[track_caller]
pub fn connect(port: u16) -> TcpStream {
    let stream = eventually(&format!("port {port}"), || TcpStream::connect(("127.0.0.1", port)).ok());
    stream.set_nodelay(true).and(stream.set_read_timeout(Some(super::WAIT_TIMEOUT))).unwrap();
    stream
}

impl Caller {
    #[track_caller]
    pub fn to(port: u16) -> Self {
        Self { stream: BufReader::new(connect(port)), port, last_used: Instant::now() }
    }

    /// For a port that may be closed, or whose process may be frozen.
    pub fn try_to(port: u16, patience: Duration) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_read_timeout(Some(patience))?;
        Ok(Self { stream: BufReader::new(stream), port, last_used: Instant::now() })
    }

    #[track_caller]
    pub fn post(&mut self, body: &Value) -> Answer {
        self.try_post(&body.to_string()).unwrap()
    }

    pub fn try_post(&mut self, body: &str) -> io::Result<Answer> {
        self.call("POST /api/v1/jobs", "Host: localhost", body)
    }

    #[track_caller]
    pub fn get(&mut self, path: &str) -> Answer {
        self.call(&format!("GET {path}"), "Host: localhost", "").unwrap()
    }

    /// `request` is the method and the path.
    #[track_caller]
    pub fn send(&mut self, request: &str, body: &Value) -> Answer {
        self.call(request, "Host: localhost", &if body.is_null() { String::new() } else { body.to_string() })
            .unwrap()
    }

    /// Every item of a paged list. The path ends in `?` or `&`.
    #[track_caller]
    pub fn pages(&mut self, path: &str) -> Vec<Value> {
        let (mut items, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(page) = cursor.map(|cursor| self.get(&format!("{path}cursor={cursor}")).json()) {
            items.extend(page["items"].as_array().unwrap_or_else(|| panic!("{page}")).iter().cloned());
            cursor = page["next"].as_str().map(str::to_owned);
        }
        items
    }

    /// The value of one series, such as `attempts_total{class="2xx"}`.
    pub fn metric(&mut self, series: &str) -> Option<f64> {
        self.get("/metrics")
            .body
            .lines()
            .find_map(|line| line.strip_prefix(&format!("harepost_{series} "))?.parse().ok())
    }

    #[track_caller]
    pub fn wait_for_metric(&mut self, series: &str, value: f64) {
        until(&format!("{series} to be {value}"), || self.metric(series) == Some(value));
    }

    pub fn call(&mut self, request: &str, headers: &str, body: &str) -> io::Result<Answer> {
        if self.last_used.elapsed() > MAX_IDLE {
            let stream = TcpStream::connect(("127.0.0.1", self.port))?;
            stream.set_nodelay(true).and(stream.set_read_timeout(self.stream.get_ref().read_timeout()?))?;
            self.stream = BufReader::new(stream);
        }
        let request =
            format!("{request} HTTP/1.1\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        self.stream.get_mut().write_all(request.as_bytes())?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if self.stream.read_line(&mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        head.make_ascii_lowercase();
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        self.stream.read_exact(&mut body)?;
        self.last_used = Instant::now();
        Ok(Answer { status: head[9..12].parse().unwrap(), head, body: String::from_utf8(body).unwrap() })
    }
}
