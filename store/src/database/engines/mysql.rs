//! MySQL and MariaDB, used only as a mirror's target. A statement must use each parameter once, and
//! in order.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use labtap_common::lock;
use labtap_common::settings::WebAddress;
use mysql::prelude::Queryable;
use mysql::{Conn, Opts, OptsBuilder, Params, SslOpts, Transaction, TxOpts};

use crate::database::{Database, Row, Sql, TransactionMode, Value};
use crate::error::Error;

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(30));

/// Strict mode makes the server report a value that does not fit, and not cut it silently.
const SESSION_SETUP: &str =
    "SET NAMES utf8mb4, sql_mode = 'STRICT_ALL_TABLES', time_zone = '+00:00'";

pub(crate) struct MySql {
    options: Opts,
    connection: Mutex<Option<Conn>>,
}

impl MySql {
    /// A server that is not on loopback must offer verified TLS, unless `allows_plain` is set.
    pub(crate) fn new(
        url: &str,
        ca_file: Option<PathBuf>,
        allows_plain: bool,
    ) -> Result<Self, Error> {
        let url = url.replacen("mariadb://", "mysql://", 1);
        // The parser's own message may quote the password.
        let options = Opts::from_url(&url).map_err(|_| Error::DatabaseUrl { scheme: "mysql" })?;
        let is_local = WebAddress::of_any_scheme(&url).is_some_and(|server| server.is_loopback());
        let is_plain = ca_file.is_none() && (is_local || allows_plain);
        let options = OptsBuilder::from_opts(options)
            .ssl_opts((!is_plain).then(|| SslOpts::default().with_root_cert_path(ca_file)))
            .prefer_socket(false)
            .tcp_connect_timeout(TIMEOUT)
            .read_timeout(TIMEOUT)
            .write_timeout(TIMEOUT)
            .init(vec![SESSION_SETUP]);
        Ok(Self { options: options.into(), connection: Mutex::default() })
    }
}

impl Database for MySql {
    fn transact(
        &self,
        _: TransactionMode,
        work: &mut dyn FnMut(&mut dyn Sql) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut idle = lock(&self.connection);
        let alive =
            idle.take().and_then(|mut connection| connection.ping().is_ok().then_some(connection));
        let mut connection = alive.map_or_else(|| Conn::new(self.options.clone()), Ok)?;
        let mut transaction = connection.start_transaction(TxOpts::default())?;
        work(&mut transaction)?;
        transaction.commit()?;
        *idle = Some(connection);
        Ok(())
    }
}

impl Sql for Transaction<'_> {
    fn execute(&mut self, sql: &str, params: &[Value<'_>]) -> Result<usize, Error> {
        self.exec_drop(without_parameter_numbers(sql), to_mysql_params(params))?;
        Ok(self.affected_rows() as usize)
    }

    fn each(
        &mut self,
        sql: &str,
        params: &[Value<'_>],
        each: &mut dyn FnMut(Row<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for row in self.exec_iter(without_parameter_numbers(sql), to_mysql_params(params))? {
            let row = row?;
            let values = (0..row.len()).map(|column| match row.as_ref(column) {
                Some(mysql::Value::Int(number)) => Value::Integer(*number),
                Some(mysql::Value::UInt(number)) => Value::Integer(number.cast_signed()),
                Some(mysql::Value::Bytes(bytes)) => Value::Bytes(bytes),
                _ => Value::Null,
            });
            each(Row(&values.collect::<Vec<_>>()))?;
        }
        Ok(())
    }
}

fn without_parameter_numbers(sql: &str) -> String {
    let parts = sql.split('?').map(|part| part.trim_start_matches(|c: char| c.is_ascii_digit()));
    parts.collect::<Vec<_>>().join("?")
}

fn to_mysql_params(params: &[Value<'_>]) -> Params {
    let values = params.iter().map(|value| match *value {
        Value::Null => mysql::Value::NULL,
        Value::Integer(number) => number.into(),
        Value::Text(text) => text.into(),
        Value::Bytes(bytes) => bytes.into(),
    });
    values.collect::<Vec<_>>().into()
}

impl From<mysql::Error> for Error {
    fn from(error: mysql::Error) -> Self {
        /// Errors that a row's content causes: a truncated value, a character that the column
        /// cannot store, a value with no partition, and a failed CHECK.
        const CONTENT_ERRORS: [u16; 4] = [1265, 1366, 1526, 3819];
        match error {
            mysql::Error::MySqlError(server_error)
                if CONTENT_ERRORS.contains(&server_error.code)
                    || matches!(server_error.state.get(..2), Some("22" | "23" | "45")) =>
            {
                Self::Rejected(server_error.message)
            }
            mysql::Error::MySqlError(server_error) => Self::Database(server_error.message),
            mysql::Error::IoError(error) => Self::Database(error.to_string()),
            other => Self::Database(other.to_string()),
        }
    }
}
