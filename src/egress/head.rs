//! Reads the head of a response that hyper has refused, or that never ended.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

const MAX_HEADERS: usize = 2000;

/// The first final status in these bytes, with those of its headers that can be read.
pub fn salvage(bytes: &[u8]) -> Option<(StatusCode, HeaderMap)> {
    // A line that is cut short could mean something else.
    let whole = &bytes[..bytes.iter().rposition(|&byte| byte == b'\n')?];
    let mut lines = whole.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    loop {
        let status = status(lines.find(|line| !line.is_empty())?)?;
        let headers: HeaderMap =
            lines.by_ref().take_while(|line| !line.is_empty()).filter_map(header).take(MAX_HEADERS).collect();
        if !status.is_informational() {
            return Some((status, headers));
        }
    }
}

fn status(line: &[u8]) -> Option<StatusCode> {
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    words.next()?.get(..5).filter(|start| start.eq_ignore_ascii_case(b"HTTP/"))?;
    let code = words.next()?;
    // IIS can write `401.2`, and some leave out the space before the phrase.
    StatusCode::from_bytes(code.get(..3).filter(|_| !code.get(3).is_some_and(u8::is_ascii_digit))?).ok()
}

fn header(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
    HeaderName::from_bytes(name.trim_ascii()).ok().zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_final_status_line_counts() {
        let code = |text: &str| salvage(text.as_bytes()).map(|(status, _)| status.as_u16());
        assert_eq!(code("HTTP/1.1 100 Continue\r\nA: b\r\n\r\n\r\nhttp/2  204\n"), Some(204));
        assert_eq!(code("HTTP/1.1 401.2 No\r\nCut: sho"), Some(401));
        let not_final = [
            "HTTP/1.1 200",
            "HTTP/1.1 103 Hints\r\n\r\n",
            "HTTP/1.1 2000 OK\n",
            "220 smtp\nHTTP/1.1 200 OK\n",
        ];
        assert_eq!(not_final.map(code), [None; 4]);
    }
}
