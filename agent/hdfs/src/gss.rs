//! The few calls of MIT's GSSAPI library that a login needs. The library is loaded when it is first
//! used, so a machine without Kerberos does not need it.

#![expect(unsafe_code, reason = "it calls a C library")]

use std::{
    ffi::{CStr, CString, c_char, c_int, c_void},
    ptr::{null, null_mut},
    slice,
    sync::LazyLock,
};

use libloading::Library;

use crate::Error;

const LIBRARY_NAME: &str = "libgssapi_krb5.so.2";
/// These object identifiers are RFC 2743's and RFC 1964's.
const HOST_BASED_SERVICE: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x01\x04";
const KERBEROS: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02";
const KERBEROS_PRINCIPAL: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02\x01";
/// This asks for mutual authentication, and for messages that are in order, secret and whole.
const FLAGS: u32 = 2 | 4 | 8 | 16 | 32;
const INITIATE: c_int = 1;
const FOREVER: u32 = u32::MAX;
const CONTINUE_NEEDED: u32 = 1;
const MAJOR_CODE: c_int = 1;
const MINOR_CODE: c_int = 2;

type Handle = *mut c_void;

#[repr(C)]
struct Buffer {
    length: usize,
    bytes: *const u8,
}

#[repr(C)]
struct Oid {
    length: u32,
    bytes: *const u8,
}

#[repr(C)]
struct Store {
    count: u32,
    pairs: *const [*const c_char; 2],
}

/// Declares the library's functions. Each also takes a place for its minor status, first, and
/// returns its major status.
macro_rules! functions {
    ($($name:ident($($argument:ty),*);)*) => {
        struct Functions {
            $($name: unsafe extern "C" fn(*mut u32, $($argument),*) -> u32,)*
            _library: Library,
        }

        fn load() -> Result<Functions, libloading::Error> {
            // SAFETY: the library's initialisers have no preconditions. The types are those of RFC
            // 2744 and of MIT's gssapi_ext.h, and the library lives as long as the pointers.
            unsafe {
                let library = Library::new(LIBRARY_NAME)?;
                Ok(Functions {
                    $($name: *library.get(stringify!($name))?,)*
                    _library: library,
                })
            }
        }
    };
}

functions! {
    gss_import_name(*const Buffer, *const Oid, *mut Handle);
    gss_acquire_cred_from(
        Handle, u32, Handle, c_int, *const Store, *mut Handle, *mut Handle, *mut u32
    );
    gss_init_sec_context(
        Handle, *mut Handle, Handle, *const Oid, u32, u32, Handle, *const Buffer, *mut Handle,
        *mut Buffer, *mut u32, *mut u32
    );
    gss_wrap(Handle, c_int, u32, *const Buffer, *mut c_int, *mut Buffer);
    gss_unwrap(Handle, *const Buffer, *mut Buffer, *mut c_int, *mut u32);
    gss_display_status(u32, c_int, *const Oid, *mut u32, *mut Buffer);
    gss_release_buffer(*mut Buffer);
    gss_release_name(*mut Handle);
    gss_release_cred(*mut Handle);
    gss_delete_sec_context(*mut Handle, *mut Buffer);
}

static FUNCTIONS: LazyLock<Result<Functions, libloading::Error>> = LazyLock::new(load);

impl Buffer {
    const EMPTY: Self = Self {
        length: 0,
        bytes: null(),
    };

    fn of(bytes: &[u8]) -> Self {
        Self {
            length: bytes.len(),
            bytes: bytes.as_ptr(),
        }
    }
}

fn oid(bytes: &'static [u8]) -> Oid {
    Oid {
        length: bytes.len() as u32,
        bytes: bytes.as_ptr(),
    }
}

impl Functions {
    /// Makes a call, which is given the places for its minor status and for its output. Returns the
    /// two statuses and that output.
    fn capture(&self, call: impl FnOnce(*mut u32, *mut Buffer) -> u32) -> (u32, u32, Vec<u8>) {
        let mut minor = 0;
        let mut output = Buffer::EMPTY;
        let major = call(&raw mut minor, &raw mut output);
        let mut bytes = Vec::new();
        if !output.bytes.is_null() {
            // SAFETY: the library has allocated this many bytes there, and they are freed once.
            unsafe {
                bytes.extend_from_slice(slice::from_raw_parts(output.bytes, output.length));
                (self.gss_release_buffer)(&mut 0, &raw mut output);
            }
        }
        (major, minor, bytes)
    }

    /// Does the same, and turns a failure into its text. Returns the major status and the output.
    fn call(
        &self,
        call: impl FnOnce(*mut u32, *mut Buffer) -> u32,
    ) -> Result<(u32, Vec<u8>), Error> {
        let (major, minor, bytes) = self.capture(call);
        if major <= CONTINUE_NEEDED {
            return Ok((major, bytes));
        }
        let (code, kind) = match minor {
            0 => (major, MAJOR_CODE),
            _ => (minor, MINOR_CODE),
        };
        // SAFETY: every pointer is valid for the call, and the mechanism may be null.
        let (_, _, text) = self.capture(|minor, output| unsafe {
            (self.gss_display_status)(minor, code, kind, null(), &mut 0, output)
        });
        let text = format!("Kerberos: {}", String::from_utf8_lossy(&text));
        if text.contains("Cannot contact any KDC") {
            return Err(Error::Unavailable(text));
        }
        Err(Error::Misconfigured(text))
    }
}

/// One client's side of a login to one service.
pub struct Session {
    functions: &'static Functions,
    client: Handle,
    service: Handle,
    credential: Handle,
    context: Handle,
    pub is_established: bool,
}

// SAFETY: the handles belong to no thread, and every use of them takes `&mut self`.
unsafe impl Send for Session {}

impl Session {
    /// `service` is `NAME@HOST`. This and [`Self::step`] may wait for a KDC.
    pub fn new(principal: &str, keytab: &str, cache: &str, service: &str) -> Result<Self, Error> {
        let functions = FUNCTIONS.as_ref().map_err(|error| {
            Error::Misconfigured(format!("Kerberos needs {LIBRARY_NAME}: {error}"))
        })?;
        let mut session = Self {
            functions,
            client: null_mut(),
            service: null_mut(),
            credential: null_mut(),
            context: null_mut(),
            is_established: false,
        };
        for (name, kind, handle) in [
            (principal, KERBEROS_PRINCIPAL, &raw mut session.client),
            (service, HOST_BASED_SERVICE, &raw mut session.service),
        ] {
            // SAFETY: the library copies the name, and writes the handle, which `drop` frees.
            functions.call(|minor, _| unsafe {
                (functions.gss_import_name)(minor, &Buffer::of(name.as_bytes()), &oid(kind), handle)
            })?;
        }
        let [keytab, cache] =
            [keytab, cache].map(|name| CString::new(name).expect("these names are our own"));
        let pairs = [[c"client_keytab", &keytab], [c"ccache", &cache]];
        let pairs = pairs.map(|pair| pair.map(CStr::as_ptr));
        let store = Store {
            count: pairs.len() as u32,
            pairs: pairs.as_ptr(),
        };
        // SAFETY: the strings outlive the call, and what is null is optional.
        functions.call(|minor, _| unsafe {
            (functions.gss_acquire_cred_from)(
                minor,
                session.client,
                FOREVER,
                null_mut(),
                INITIATE,
                &store,
                &mut session.credential,
                null_mut(),
                null_mut(),
            )
        })?;
        Ok(session)
    }

    /// Takes the service's last token, which is empty at first, and returns the next one for it.
    pub fn step(&mut self, token: &[u8]) -> Result<Vec<u8>, Error> {
        // SAFETY: the handles are this session's, the token outlives the call, and what is null is
        // optional.
        let (major, next) = self.functions.call(|minor, output| unsafe {
            (self.functions.gss_init_sec_context)(
                minor,
                self.credential,
                &mut self.context,
                self.service,
                &oid(KERBEROS),
                FLAGS,
                FOREVER,
                null_mut(),
                &Buffer::of(token),
                null_mut(),
                output,
                null_mut(),
                null_mut(),
            )
        })?;
        self.is_established = major != CONTINUE_NEEDED;
        Ok(next)
    }

    pub fn wrap(&mut self, message: &[u8], is_secret: bool) -> Result<Vec<u8>, Error> {
        let message = Buffer::of(message);
        let wrap = self.functions.gss_wrap;
        // SAFETY: the context is this session's, and the message outlives the call.
        let (_, token) = self.functions.call(|minor, output| unsafe {
            wrap(
                minor,
                self.context,
                is_secret.into(),
                0,
                &message,
                null_mut(),
                output,
            )
        })?;
        Ok(token)
    }

    pub fn unwrap(&mut self, token: &[u8]) -> Result<Vec<u8>, Error> {
        let token = Buffer::of(token);
        let unwrap = self.functions.gss_unwrap;
        // SAFETY: the context is this session's, and the token outlives the call.
        let (_, message) = self.functions.call(|minor, output| unsafe {
            unwrap(minor, self.context, &token, output, null_mut(), null_mut())
        })?;
        Ok(message)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let functions = self.functions;
        // SAFETY: each handle is the library's or null, which these functions refuse or ignore.
        unsafe {
            (functions.gss_delete_sec_context)(&mut 0, &mut self.context, null_mut());
            (functions.gss_release_cred)(&mut 0, &mut self.credential);
            (functions.gss_release_name)(&mut 0, &mut self.service);
            (functions.gss_release_name)(&mut 0, &mut self.client);
        }
    }
}
