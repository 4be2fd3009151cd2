//! The `redis` setting: one URL that says where the primary is, and how to be let in.

use std::fmt;

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo};
use serde::Deserialize;

use super::connect::{connect, describe};
use super::sentinel::Sentinels;
use super::tls::Tls;

const FORMS: &str = "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], or \
    redis+sentinel://[[USER]:PASSWORD@]HOST[:PORT],.../NAME[/DATABASE]; for TLS, write rediss for redis; \
    percent-encode the password";
const OPTIONS: &str = "the options after `?` are ca_file, cert_file, key_file and server_name with rediss, \
    and sentinel_user and sentinel_password with +sentinel";
const MAX_SENTINELS: usize = 9;
const SENTINEL_PORT: u16 = 26379;

/// Such as `redis://:PASSWORD@HOST:6379/0`. It is never printed.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    place: Place,
    login: RedisConnectionInfo,
    tls: Option<Tls>,
}

#[derive(Clone)]
enum Place {
    Server(ConnectionAddr),
    Sentinels(Box<Sentinels>),
}

impl Address {
    /// Takes a password that was kept apart from the URL, and so needs no percent-encoding.
    pub(crate) fn set_password(&mut self, password: &str) {
        self.login = self.login.clone().set_password(password);
    }

    /// The same for the Sentinels, if there are any.
    pub(crate) fn set_sentinel_password(&mut self, password: &str) {
        if let Place::Sentinels(sentinels) = &mut self.place {
            sentinels.login = sentinels.login.clone().set_password(password);
        }
    }

    /// Fails if a file that TLS needs cannot be used.
    pub(crate) fn check_files(&self) -> anyhow::Result<()> {
        self.tls.as_ref().map_or(Ok(()), Tls::check)
    }

    /// A new connection to the server that is the primary now.
    pub(super) async fn connect(&self) -> anyhow::Result<MultiplexedConnection> {
        let tls = self.tls.as_ref().map(Tls::connector).transpose()?;
        let server = match &self.place {
            Place::Server(server) => server.clone(),
            Place::Sentinels(sentinels) => sentinels.primary(&self.login, tls.as_ref()).await?,
        };
        connect(&server, &self.login, tls.as_ref()).await
    }

    /// What a failure to begin may mean, where the server's or the system's own words would not say.
    pub(super) fn advice(&self, error: &anyhow::Error) -> Option<String> {
        let said = describe(error);
        let says = |parts: &[&str]| parts.iter().any(|part| said.contains(part));
        match (&self.place, &self.tls) {
            _ if says(&["ClusterDown", "Moved"]) => {
                Some("Redis in cluster mode is not supported".into())
            }
            (Place::Server(server), _) if says(&["unknown command"]) => Some(format!(
                "if {server} is a Sentinel, write +sentinel after redis or rediss, and end with the primary's name"
            )),
            (Place::Server(server), Some(_)) if says(&["timed out"]) => {
                Some(format!("if {server} has no TLS, write redis for rediss"))
            }
            (_, None) if says(&["reset by peer", "broken pipe", "end of file"]) => {
                Some("if the server wants TLS, write rediss for redis".into())
            }
            _ => None,
        }
    }

    fn set_option(&mut self, name: &str, value: &str) -> Result<(), &'static str> {
        match (name, &mut self.tls, &mut self.place) {
            ("ca_file", Some(tls), _) => tls.ca_file = Some(value.into()),
            ("cert_file", Some(tls), _) => tls.cert_file = Some(value.into()),
            ("key_file", Some(tls), _) => tls.key_file = Some(value.into()),
            ("server_name", Some(tls), _) => {
                let name = value.to_owned().try_into();
                tls.server_name = Some(name.map_err(|_| "server_name is not a host name")?);
            }
            ("sentinel_user", _, Place::Sentinels(sentinels)) => {
                sentinels.login = sentinels.login.clone().set_username(value);
            }
            ("sentinel_password", _, Place::Sentinels(sentinels)) => {
                sentinels.login = sentinels.login.clone().set_password(value);
            }
            ("ca_file" | "cert_file" | "key_file" | "server_name", None, _) => {
                return Err("an option for TLS needs rediss in place of redis");
            }
            // A plain URL may have options that are meant for other programs.
            (_, None, Place::Server(_)) => {}
            _ => return Err(OPTIONS),
        }
        Ok(())
    }
}

fn parse_plain(url: &str) -> Result<ConnectionInfo, &'static str> {
    url.into_connection_info().map_err(|_| FORMS)
}

fn parse_server(url: &str) -> Result<(Place, RedisConnectionInfo), &'static str> {
    let info = parse_plain(url)?;
    Ok((
        Place::Server(info.addr().clone()),
        info.redis_settings().clone(),
    ))
}

/// Reads `[USER:PASSWORD@]HOST,.../NAME[/DATABASE]`.
fn parse_sentinels(text: &str) -> Result<(Place, RedisConnectionInfo), &'static str> {
    let (authority, path) = text.split_once('/').unwrap_or((text, ""));
    let (user, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (name, database) = path.split_once('/').unwrap_or((path, ""));
    if name.is_empty() {
        return Err(
            "after the Sentinels comes the name that they know the primary by, such as /mymaster",
        );
    }
    let server = |host: &str| {
        let has_port = host.contains(':') && !host.ends_with(']');
        let url = match has_port {
            true => format!("redis://{host}"),
            false => format!("redis://{host}:{SENTINEL_PORT}"),
        };
        parse_plain(&url).map(|info| info.addr().clone())
    };
    let servers: Vec<_> = hosts.split(',').map(server).collect::<Result<_, _>>()?;
    let is_repeated = |(at, server)| servers[..at].contains(server);
    if servers.len() > MAX_SENTINELS || servers.iter().enumerate().any(is_repeated) {
        return Err("name up to 9 Sentinels, each once");
    }
    let sentinels = Sentinels {
        servers,
        name: name.to_owned(),
        login: RedisConnectionInfo::default(),
    };
    let primary = parse_plain(&format!("redis://{user}@primary/{database}"))?;
    Ok((
        Place::Sentinels(Box::new(sentinels)),
        primary.redis_settings().clone(),
    ))
}

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(url: String) -> Result<Self, Self::Error> {
        let url = url.trim();
        let (scheme, rest) = url.split_once(':').ok_or(FORMS)?;
        let (location, options) = rest.split_once('?').unwrap_or((rest, ""));
        let scheme = scheme.to_ascii_lowercase();
        let family = scheme.strip_suffix("+sentinel").unwrap_or(&scheme);
        let has_tls = matches!(family, "rediss" | "valkeys");
        let (place, login) = match (family, family != scheme) {
            ("redis" | "rediss" | "valkey" | "valkeys", true) => {
                parse_sentinels(location.strip_prefix("//").ok_or(FORMS)?)?
            }
            _ if has_tls => parse_server(&format!("redis:{location}"))?,
            _ => parse_server(url)?,
        };
        let mut address = Self {
            place,
            login,
            tls: has_tls.then(Tls::default),
        };
        // A plus is no space here: passwords in Base64 have them.
        let options = options.replace('+', "%2B");
        for (name, value) in url::form_urlencoded::parse(options.as_bytes()) {
            address.set_option(&name, &value)?;
        }
        match &address.tls {
            Some(tls) if tls.cert_file.is_some() != tls.key_file.is_some() => {
                Err("cert_file and key_file go together")
            }
            _ => Ok(address),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Address(..)")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(url: &str) -> Result<Address, &'static str> {
        url.to_owned().try_into()
    }

    fn servers(address: &Address) -> Vec<String> {
        match &address.place {
            Place::Server(server) => vec![server.to_string()],
            Place::Sentinels(sentinels) => {
                Vec::from_iter(sentinels.servers.iter().map(|server| server.to_string()))
            }
        }
    }

    #[test]
    fn each_form_names_its_servers_and_whether_they_have_tls() {
        for (url, expected, has_tls) in [
            ("redis://a", &["a:6379"][..], false),
            ("valkey://a:1/2?protocol=resp3&other=1\n", &["a:1"], false),
            ("unix:///run/redis.sock", &["/run/redis.sock"], false),
            ("REDISS://a:6380?ca_file=/ca.crt", &["a:6380"], true),
            (
                "redis+sentinel://a,b:1,[::1]/main",
                &["a:26379", "b:1", "::1:26379"],
                false,
            ),
            (
                "rediss+sentinel://u:p@a/main/3?server_name=b",
                &["a:26379"],
                true,
            ),
        ] {
            let address = parse(url).unwrap();
            assert_eq!(servers(&address), expected, "{url}");
            assert_eq!(address.tls.is_some(), has_tls, "{url}");
        }
    }

    #[test]
    fn a_refusal_says_what_is_wrong() {
        for (url, part) in [
            ("a:6379", "expected redis://"),
            ("http+sentinel://a/main", "expected redis://"),
            ("redis+sentinel://a,,b/main", "expected redis://"),
            ("redis+sentinel://a,b", "/mymaster"),
            ("redis+sentinel://a,b,a:26379/main", "each once"),
            ("redis://a?ca_file=/ca.crt", "needs rediss"),
            ("rediss://a?cacert=/ca.crt", "ca_file"),
            ("rediss://a?cert_file=/a.crt", "go together"),
            ("rediss://a?server_name=a%20b", "server_name"),
        ] {
            assert!(parse(url).unwrap_err().contains(part), "{url}");
        }
    }

    #[test]
    fn nine_sentinels_can_be_named_and_no_more() {
        let url = |hosts| format!("redis+sentinel://{hosts}/main");
        assert_eq!(servers(&parse(&url("a,b,c,d,e,f,g,h,i")).unwrap()).len(), 9);
        let refusal = parse(&url("a,b,c,d,e,f,g,h,i,j")).unwrap_err();
        assert!(refusal.contains("up to 9"));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn any_password_survives_percent_encoding(password in "\\PC{1,20}", database in 0..16i64) {
            let encoded: String = password.bytes().map(|byte| format!("%{byte:02X}")).collect();
            let url = format!("rediss+sentinel://me:{encoded}@a,b/main/{database}?sentinel_password=+{encoded}");
            let Address { place: Place::Sentinels(sentinels), login, .. } = parse(&url).unwrap() else {
                panic!("{url} names Sentinels");
            };
            prop_assert_eq!((login.username(), login.password(), login.db()), (Some("me"), Some(&*password), database));
            let with_plus = format!("+{password}");
            prop_assert_eq!(sentinels.login.password(), Some(&*with_plus));
        }
    }
}
