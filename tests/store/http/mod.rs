//! The API description and the web page.

mod openapi;
mod page;
