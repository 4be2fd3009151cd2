//! The proxy-wasm adapter: the contexts that the `proxy-wasm` crate calls, each handing on to a [`Filter`].
//!
//! One VM serves every filter on its thread that has this module, each with a root context of its own.

mod abi;
mod bypass;
mod envoy;
mod evidence;
mod inspection;
mod logger;
mod passage;
mod queues;
mod restore;
mod roster;
mod salvage;
mod shared;
mod stream;
mod watch;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{Action, BufferType, ContextType, MapType};

use self::bypass::Bypass;
use self::envoy::Envoy;
use self::passage::Passage;
use self::salvage::salvage;
use self::shared::Shared;
use self::watch::Watch;
use crate::cache::{self, TICK};
use crate::config::Settings;
use crate::proxy::{Filter, Flow, Reply, StreamId};

/// Envoy gives no queue this number. A filter opens its own when it first needs one.
const NO_QUEUE: u32 = 0;

#[allow(unsafe_code)]
mod start {
    proxy_wasm::main! {{
        super::logger::install();
        std::panic::set_hook(Box::new(|panic| {
            log::error!("{panic}");
            super::watch::report_failure();
        }));
        proxy_wasm::set_root_context(|id| Box::new(super::Root { id, plugin: None }));
    }}
}

/// A filter that has started.
struct Plugin {
    envoy: Envoy,
    filter: RefCell<Box<dyn Filter>>,
    /// Absent if its settings were refused.
    watch: Option<Watch>,
}

impl Plugin {
    fn configure(root: u32, json: &[u8]) -> Result<Self, String> {
        let accepted = Settings::parse(json)
            .and_then(|mut settings| settings.read_secrets(&variable).map(|()| settings));
        match accepted {
            Ok(settings) => Self::start(root, json, settings),
            Err(error) => {
                let remains = salvage(json, &variable).ok_or_else(|| error.to_string())?;
                let name = remains.cache_name();
                log::error!(
                    "the settings of {name} are refused, so requests pass through: {error}"
                );
                Ok(Self::bypass(root, remains))
            }
        }
    }

    fn start(root: u32, json: &[u8], settings: Settings) -> Result<Self, String> {
        let name = name_of(&settings);
        let mut store_name = name.clone();
        if let Some(secret) = cache::tier_secret(&settings) {
            store_name.extend(secret.to_le_bytes());
        }
        let watch = Watch::new(
            Shared::new(&name),
            Shared::new(&store_name),
            settings.role,
            json,
        );
        let envoy = Envoy::new(root, &store_name, &settings);
        let filter = cache::start(envoy.clone(), settings, NO_QUEUE);
        Ok(Self {
            filter: RefCell::new(filter.map_err(|error| error.to_string())?),
            envoy,
            watch: Some(watch),
        })
    }

    fn bypass(root: u32, remains: Settings) -> Self {
        let envoy = Envoy::new(root, &name_of(&remains), &remains);
        Self {
            filter: RefCell::new(Box::new(Bypass::new(envoy.clone(), remains, NO_QUEUE))),
            envoy,
            watch: None,
        }
    }

    /// Envoy puts off whatever would enter the VM again until the event in progress is over.
    fn filter<T>(&self, event: impl FnOnce(&mut dyn Filter) -> T) -> T {
        event(self.filter.borrow_mut().as_mut())
    }
}

fn name_of(settings: &Settings) -> Vec<u8> {
    match &settings.name {
        Some(name) => name.clone().into_bytes(),
        None => stream::property(&["plugin_name"]),
    }
}

fn variable(name: &str) -> Option<String> {
    let environment = abi::environment();
    let mut assignments = environment
        .split(|&byte| byte == 0)
        .filter_map(|text| str::from_utf8(text).ok());
    assignments
        .find_map(|assignment| Some(assignment.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
}

struct Root {
    id: u32,
    plugin: Option<Rc<Plugin>>,
}

impl Root {
    fn enter(&self) -> Option<&Plugin> {
        let plugin = self.plugin.as_ref()?;
        plugin.envoy.enter(self.id);
        Some(plugin)
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        if let Some(plugin) = self.enter() {
            plugin.filter(|filter| filter.on_removal());
        }
        // Envoy would go on waking for a deleted root's timer.
        let _always_ok = hostcalls::set_tick_period(Duration::ZERO);
    }
}

impl Context for Root {
    fn on_http_call_response(&mut self, call: u32, fields: usize, length: usize, trailers: usize) {
        let reply = (fields > 0).then(|| Reply {
            headers: stream::fields(MapType::HttpCallResponseHeaders),
            body: stream::buffer(BufferType::HttpCallResponseBody, length),
            has_trailers: trailers > 0,
        });
        if let Some(plugin) = self.enter() {
            plugin.filter(|filter| filter.on_call_reply(call, reply));
        }
    }
}

impl RootContext for Root {
    fn on_configure(&mut self, length: usize) -> bool {
        let json = stream::buffer(BufferType::PluginConfiguration, length);
        match Plugin::configure(self.id, &json) {
            Ok(plugin) => {
                self.plugin = Some(Rc::new(plugin));
                self.set_tick_period(Duration::from_millis(TICK));
                true
            }
            Err(error) => {
                log::error!("the settings are refused: {error}");
                false
            }
        }
    }

    fn on_tick(&mut self) {
        if let Some(plugin) = self.enter() {
            plugin.filter(|filter| {
                if let Some(watch) = &plugin.watch {
                    watch.on_tick(filter);
                }
                filter.on_tick();
            });
            plugin.envoy.passage(|passage, _| passage.on_tick());
        }
    }

    /// Envoy calls this once for each message.
    fn on_queue_ready(&mut self, queue: u32) {
        if let (Some(message), Some(plugin)) = (queues::take(queue), self.enter()) {
            plugin.filter(|filter| filter.on_wake(message));
        }
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }

    fn create_http_context(&self, id: u32) -> Option<Box<dyn HttpContext>> {
        Some(match self.plugin.clone() {
            Some(plugin) => Box::new(Stream {
                id,
                plugin,
                is_intercepted: false,
                has_ended: false,
            }),
            None => Box::new(Unconfigured),
        })
    }
}

/// A stream of a filter whose settings were refused.
struct Unconfigured;

impl Context for Unconfigured {}
impl HttpContext for Unconfigured {}

struct Stream {
    id: StreamId,
    plugin: Rc<Plugin>,
    /// The filter does not see the response.
    is_intercepted: bool,
    has_ended: bool,
}

impl Stream {
    fn enter(&self) -> &Plugin {
        self.plugin.envoy.enter(self.id);
        &self.plugin
    }

    fn end(&mut self) {
        if !std::mem::replace(&mut self.has_ended, true) {
            let plugin = self.enter();
            plugin.envoy.passage(Passage::on_end);
            plugin.filter(|filter| filter.on_stream_end(self.id));
        }
    }
}

impl Drop for Stream {
    /// Older releases of Envoy do not log a stream that they replace, as for an internal redirect.
    fn drop(&mut self) {
        self.end();
    }
}

fn action(flow: Flow) -> Action {
    match flow {
        Flow::Continue => Action::Continue,
        Flow::Stop => Action::Pause,
    }
}

impl Context for Stream {}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _fields: usize, is_last: bool) -> Action {
        let plugin = self.enter();
        action(plugin.filter(|filter| {
            if let Some(watch) = &plugin.watch {
                watch.on_request(filter);
            }
            filter.on_request_headers(self.id, !is_last)
        }))
    }

    fn on_http_response_headers(&mut self, fields: usize, is_last: bool) -> Action {
        let has_body = !is_last;
        let envoy = &self.enter().envoy;
        self.is_intercepted = envoy.passage(|passage, id| passage.intercept(id, fields, has_body));
        let Plugin { envoy, filter, .. } = &*self.plugin;
        if !self.is_intercepted
            && filter
                .borrow_mut()
                .on_response_headers(self.id, fields, has_body)
                == Flow::Stop
        {
            return Action::Pause;
        }
        envoy.passage(Passage::release_head);
        Action::Continue
    }

    fn on_http_response_body(&mut self, length: usize, is_last: bool) -> Action {
        let plugin = self.enter();
        if !self.is_intercepted {
            plugin.filter(|filter| filter.on_response_body(self.id, length, is_last));
        }
        let envoy = &plugin.envoy;
        envoy.passage(|passage, id| passage.on_chunk(id, length, is_last));
        Action::Continue
    }

    fn on_http_response_trailers(&mut self, _fields: usize) -> Action {
        let plugin = self.enter();
        plugin.filter(|filter| filter.on_response_trailers(self.id));
        plugin.envoy.passage(Passage::on_trailers);
        Action::Continue
    }

    /// The only time after a request has left at which its headers can be read.
    fn on_log(&mut self) {
        self.end();
    }
}
