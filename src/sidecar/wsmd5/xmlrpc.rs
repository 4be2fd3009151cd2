//! The part of XML-RPC that WSMD5 needs: calls and responses whose values are text or bytes.
//!
//! The reader follows that fixed grammar and stops at the first element outside it. It has no
//! recursion and expands no entities, so its cost is linear in the input, however that is nested.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use quick_xml::Reader;
use quick_xml::escape::{escape, resolve_xml_entity};
use quick_xml::events::{BytesRef, Event};

const MAX_PARAMS: usize = 2;

#[derive(Debug, PartialEq)]
pub enum Value {
    Text(String),
    Bytes(Vec<u8>),
}

#[derive(Debug, PartialEq)]
pub struct Call {
    pub method: String,
    pub params: Vec<Value>,
}

/// Why a document is not what was expected.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(String);

pub fn read_call(document: &[u8]) -> Result<Call, Malformed> {
    let mut cursor = Cursor::new(document);
    cursor.open("methodCall")?;
    cursor.open("methodName")?;
    let method = cursor.text_to_close()?.trim().to_owned();
    let mut params = Vec::new();
    if cursor.open_or_close("params")? {
        while cursor.open_or_close("param")? {
            if params.len() == MAX_PARAMS {
                return Err(Malformed("no method takes more than two parameters".into()));
            }
            params.push(cursor.value()?);
            cursor.close()?;
        }
        cursor.close()?;
    }
    match cursor.tag()? {
        Tag::End => Ok(Call { method, params }),
        _ => Err(Malformed("there is more after </methodCall>".into())),
    }
}

/// The value of a response; a fault is an error.
pub fn read_response(document: &[u8]) -> Result<Value, Malformed> {
    let mut cursor = Cursor::new(document);
    for name in ["methodResponse", "params", "param"] {
        cursor.open(name)?;
    }
    cursor.value()
}

pub fn call(method: &str, param: &str) -> String {
    let params = format!("<params><param>{}</param></params>", value(Some(param)));
    document(
        "methodCall",
        &format!("<methodName>{method}</methodName>{params}"),
    )
}

/// `None` is sent as the `<nil/>` extension.
pub fn response(result: Option<&str>) -> String {
    let params = format!("<params><param>{}</param></params>", value(result));
    document("methodResponse", &params)
}

pub fn fault(code: i32, message: &str) -> String {
    let members = format!(
        "<member><name>faultCode</name><value><int>{code}</int></value></member>\
         <member><name>faultString</name>{}</member>",
        value(Some(message))
    );
    let fault = format!("<fault><value><struct>{members}</struct></value></fault>");
    document("methodResponse", &fault)
}

fn document(root: &str, content: &str) -> String {
    format!("<?xml version=\"1.0\"?>\n<{root}>{content}</{root}>\n")
}

fn value(text: Option<&str>) -> String {
    let Some(text) = text else {
        return "<value><nil/></value>".into();
    };
    // XML has no way to write these, escaped or not.
    let text = text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        " ",
    );
    format!("<value><string>{}</string></value>", escape(text))
}

enum Tag {
    Open(String),
    Close,
    End,
}

struct Cursor<'a>(Reader<&'a [u8]>);

impl<'a> Cursor<'a> {
    fn new(document: &'a [u8]) -> Self {
        let mut reader = Reader::from_reader(document);
        reader.config_mut().expand_empty_elements = true;
        Self(reader)
    }

    /// The text up to the next tag, and that tag.
    fn advance(&mut self) -> Result<(String, Tag), Malformed> {
        let mut text = String::new();
        loop {
            let event = self.0.read_event();
            let tag = match event.map_err(|error| Malformed(error.to_string()))? {
                Event::Start(tag) | Event::Empty(tag) => Tag::Open(tag.name().0.to_owned()),
                Event::End(_) => Tag::Close,
                Event::Eof => Tag::End,
                Event::DocType(_) => return Err(Malformed("a DOCTYPE is not allowed".into())),
                other => {
                    match other {
                        Event::Text(part) => text.push_str(&part.xml10_content()),
                        Event::CData(part) => text.push_str(&part.xml10_content()),
                        Event::GeneralRef(reference) => text.push(resolve(&reference)?),
                        _ => {}
                    }
                    continue;
                }
            };
            return Ok((text, tag));
        }
    }

    fn tag(&mut self) -> Result<Tag, Malformed> {
        match self.advance()? {
            (text, tag) if text.trim().is_empty() => Ok(tag),
            _ => Err(Malformed("found text where an element belongs".into())),
        }
    }

    /// Enters `name`, or else leaves the current element and gives `false`.
    fn open_or_close(&mut self, name: &str) -> Result<bool, Malformed> {
        match self.tag()? {
            Tag::Open(found) if found == name => Ok(true),
            Tag::Close => Ok(false),
            _ => Err(Malformed(format!("expected <{name}>"))),
        }
    }

    fn open(&mut self, name: &str) -> Result<(), Malformed> {
        let opened = self.open_or_close(name)?.then_some(());
        opened.ok_or_else(|| Malformed(format!("expected <{name}>")))
    }

    fn close(&mut self) -> Result<(), Malformed> {
        match self.tag()? {
            Tag::Close => Ok(()),
            _ => Err(Malformed("expected a closing tag".into())),
        }
    }

    fn text_to_close(&mut self) -> Result<String, Malformed> {
        match self.advance()? {
            (text, Tag::Close) => Ok(text),
            _ => Err(Malformed("expected text and a closing tag".into())),
        }
    }

    fn value(&mut self) -> Result<Value, Malformed> {
        self.open("value")?;
        let value = match self.advance()? {
            (text, Tag::Close) => return Ok(Value::Text(text)),
            (_, Tag::Open(kind)) if kind == "string" => Value::Text(self.text_to_close()?),
            (_, Tag::Open(kind)) if kind == "base64" => {
                let mut text = self.text_to_close()?.into_bytes();
                text.retain(|byte| !byte.is_ascii_whitespace());
                let bytes = STANDARD.decode(text);
                Value::Bytes(bytes.map_err(|error| Malformed(format!("bad Base64: {error}")))?)
            }
            _ => return Err(Malformed("a value must be a string or base64".into())),
        };
        self.close()?;
        Ok(value)
    }
}

fn resolve(reference: &BytesRef) -> Result<char, Malformed> {
    let numbered = reference.resolve_char_ref().ok().flatten();
    let resolved = numbered.or_else(|| resolve_xml_entity(reference)?.chars().next());
    resolved.ok_or_else(|| Malformed("an entity is not one of XML's own".into()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn with_params(params: &str) -> Result<Call, Malformed> {
        let call = format!("<methodCall><methodName>m</methodName>{params}</methodCall>");
        read_call(call.as_bytes())
    }

    #[test]
    fn every_way_to_write_a_value_is_read() {
        let call = with_params(
            "<params>\n<param><value>\n<base64>\nYW\nJj\n</base64></value></param><!-- c -->\
             <param><value>a&amp;&#98;<![CDATA[<]]></value></param></params>",
        );
        let expected = [Value::Bytes(b"abc".into()), Value::Text("a&b<".into())];
        assert_eq!(call.unwrap().params, expected);
        assert_eq!(with_params("<params/>").unwrap().params, []);
        assert_eq!(with_params("").unwrap().params, []);
    }

    #[test]
    fn what_is_outside_the_grammar_is_refused_by_name() {
        let param = |value: &str| format!("<param><value>{value}</value></param>");
        for (params, cause) in [
            (
                param(&"<array><data><value>".repeat(100_000)),
                "string or base64",
            ),
            (param("<base64>!</base64>"), "Base64"),
            (param("&custom;"), "entity"),
            (param("a").repeat(3), "two parameters"),
            ("<param><value>a</param></value>".into(), "</value>"),
        ] {
            let error = with_params(&format!("<params>{params}</params>")).unwrap_err();
            assert!(error.0.contains(cause), "{error}");
        }
        assert!(
            read_call(b"<!DOCTYPE a><a/>")
                .unwrap_err()
                .0
                .contains("DOCTYPE")
        );
        assert!(read_response(fault(1, "no").as_bytes()).is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn text_survives_and_no_truncation_parses(text in "[ -~é]*", cut in 2..60usize) {
            let written = call("getMD5", &text).into_bytes();
            prop_assert_eq!(read_call(&written).unwrap().params, [Value::Text(text.clone())]);
            prop_assert!(read_call(&written[..written.len() - cut]).is_err());
            let answer = read_response(response(Some(&text)).as_bytes());
            prop_assert_eq!(answer.unwrap(), Value::Text(text));
        }
    }
}
