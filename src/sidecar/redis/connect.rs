//! One connection to one server, be it Redis or a Sentinel.

use anyhow::Context;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo,
};
use tokio::net::TcpStream;

use super::tls::Connector;

/// An error and its causes in one line. The crate's errors repeat their causes.
pub fn describe(error: &anyhow::Error) -> String {
    let mut causes: Vec<_> = error.chain().map(ToString::to_string).collect();
    causes.dedup();
    causes.join(": ")
}

/// It has no time limits, since each caller has its own.
pub async fn connect(
    server: &ConnectionAddr,
    login: &RedisConnectionInfo,
    tls: Option<&Connector>,
) -> anyhow::Result<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    let attempt = async {
        // The crate's own TLS can check only the name that was dialled, and Sentinels often give addresses.
        let (ConnectionAddr::Tcp(host, port), Some(tls)) = (server, tls) else {
            let info = server.clone().into_connection_info()?;
            let client = Client::open(info.set_redis_settings(login.clone()))?;
            return Ok(client
                .get_multiplexed_async_connection_with_config(&config)
                .await?);
        };
        let stream = TcpStream::connect((host.as_str(), *port)).await?;
        stream.set_nodelay(true)?;
        let stream = tls.secure(host, stream).await?;
        let (connection, driver) =
            MultiplexedConnection::new_with_config(login, stream, config).await?;
        // It ends when the last clone of the connection is dropped.
        tokio::spawn(driver);
        anyhow::Ok(connection)
    };
    attempt
        .await
        .with_context(|| format!("cannot connect to {server}"))
}
