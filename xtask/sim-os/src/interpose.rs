//! Replaces the functions of the C library through which threads start, wait, read clocks and get
//! random bytes.
//!
//! The linker prefers a program's own definition of a symbol to a shared library's. So the standard
//! library, tokio, parking_lot, rustls and ring all call the functions below, unchanged. A thread that
//! is not simulated is passed on to the C library.
//!
//! This is the repository's only `unsafe` code, and no shipped program contains it. Each function
//! must be called as the manual of its C namesake says.

use std::ffi::{CStr, c_int, c_long, c_uint, c_void};
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::Relaxed};

use libc::{clockid_t, pthread_attr_t, pthread_t, timespec};

use crate::clock::MachineClock;
use crate::scheduler::{NEXT_PROCESS, Thread, Timeout, current};

const SECOND: u64 = 1_000_000_000;

/// Evaluates to the C library's own function `$name`, as the type `$signature`.
macro_rules! original {
    ($name:literal as $signature:ty) => {{
        static ADDRESS: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
        std::mem::transmute::<*mut c_void, $signature>(find(&ADDRESS, $name))
    }};
}

/// Looks a function up once. It takes no lock, since a lock would call back into this module.
fn find(cache: &AtomicPtr<c_void>, name: &CStr) -> *mut c_void {
    if cache.load(Relaxed).is_null() {
        // SAFETY: `name` ends with a zero byte.
        let found = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
        assert!(!found.is_null(), "the C library has no {name:?}");
        cache.store(found, Relaxed);
    }
    cache.load(Relaxed)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, out: *mut timespec) -> c_int {
    let read = match clock {
        libc::CLOCK_REALTIME => Some(MachineClock::wall as fn(&MachineClock, u64) -> u64),
        libc::CLOCK_MONOTONIC => Some(MachineClock::monotonic as _),
        _ => None,
    };
    let time = current().zip(read).map(|(thread, read)| thread.read_clock(read));
    type Signature = unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int;
    // SAFETY: The caller gives a writable `timespec`, and the signature is the manual's.
    unsafe {
        let Some(time) = time else { return original!(c"clock_gettime" as Signature)(clock, out) };
        out.write(timespec { tv_sec: (time / SECOND) as _, tv_nsec: (time % SECOND) as _ });
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, len: usize, flags: c_uint) -> isize {
    type Signature = unsafe extern "C" fn(*mut c_void, usize, c_uint) -> isize;
    // SAFETY: The caller gives `len` writable bytes, which are initialised before they are borrowed.
    unsafe {
        match current() {
            None => return original!(c"getrandom" as Signature)(buffer, len, flags),
            Some(_) if len == 0 => {}
            Some(thread) => {
                buffer.write_bytes(0, len);
                thread.fill_random(std::slice::from_raw_parts_mut(buffer.cast(), len));
            }
        }
    }
    len as isize
}

/// The C function is variadic. On x86-64 and AArch64 Linux, its arguments are passed like fixed ones.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    type Signature = unsafe extern "C" fn(c_long, ...) -> c_long;
    // SAFETY: The arguments are those that the caller gave for this system call.
    unsafe {
        match (number, current()) {
            (libc::SYS_futex, Some(thread)) => futex(thread, a as _, b as _, c as _, d as _),
            (libc::SYS_getrandom, Some(_)) => getrandom(a as _, b, c as _) as c_long,
            _ => original!(c"syscall" as Signature)(number, a, b, c, d, e, f),
        }
    }
}

/// The operations of futex(2) that the standard library and parking_lot use.
unsafe fn futex(
    thread: &'static Thread,
    word: *const AtomicU32,
    operation: c_int,
    value: u32,
    timeout: *const timespec,
) -> c_long {
    let operation = operation & !libc::FUTEX_PRIVATE_FLAG;
    let (kind, preempts): (fn(u64) -> Timeout, _) = match operation {
        libc::FUTEX_WAKE => return thread.wake(word.addr(), value as usize) as c_long,
        libc::FUTEX_WAIT_BITSET => (Timeout::At, false),
        // Only parking_lot waits in this way. Whether it hands a lock to the thread that it wakes, or
        // leaves it free, depends on the lock's address, which differs from run to run. If that thread
        // runs at once, it gets the lock in both cases.
        libc::FUTEX_WAIT => (Timeout::After, true),
        _ => panic!("the futex operation {operation} is not simulated"),
    };
    // SAFETY: A caller that waits gives a live word, and a valid timeout or a null pointer.
    let (found, timeout) = unsafe { ((*word).load(Relaxed), timeout.as_ref()) };
    let nanos = |time: &timespec| {
        (time.tv_sec as u64).checked_mul(SECOND)?.checked_add(time.tv_nsec as u64)
    };
    let error = if found != value {
        libc::EAGAIN
    } else if thread.wait(
        word.addr(),
        timeout.and_then(nanos).map_or(Timeout::Never, kind),
        preempts,
    ) {
        return 0;
    } else {
        libc::ETIMEDOUT
    };
    // SAFETY: Every thread has an `errno` of its own.
    unsafe { libc::__errno_location().write(error) };
    -1
}

type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;

thread_local! {
    /// Thread-local values are dropped in the reverse of the order of their first use. This one is used
    /// first, so the thread keeps its turn until the others are gone.
    static EXIT: Exit = const { Exit };
}

struct Exit;

impl Drop for Exit {
    fn drop(&mut self) {
        if let Some(thread) = current() {
            thread.exit();
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    handle: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    argument: *mut c_void,
) -> c_int {
    type Start = (&'static Thread, Routine, *mut c_void);
    unsafe extern "C" fn start(boxed: *mut c_void) -> *mut c_void {
        // SAFETY: This is the box that was made below, and nobody else has it.
        let (thread, routine, argument) = *unsafe { Box::from_raw(boxed.cast::<Start>()) };
        thread.enter();
        EXIT.with(|_| ());
        // SAFETY: The thread's creator gave this routine with this argument.
        unsafe { routine(argument) }
    }

    type Signature =
        unsafe extern "C" fn(*mut pthread_t, *const pthread_attr_t, Routine, *mut c_void) -> c_int;
    // SAFETY: The arguments are the caller's, and `start` takes the box that it is given.
    unsafe {
        let create = original!(c"pthread_create" as Signature);
        let Some(parent) = current() else { return create(handle, attributes, routine, argument) };
        let thread = parent.scheduler.spawn(NEXT_PROCESS.take().unwrap_or(parent.process));
        let boxed: Box<Start> = Box::new((thread, routine, argument));
        let error = create(handle, attributes, start, Box::into_raw(boxed).cast());
        assert_eq!(error, 0, "the system cannot start another thread");
        parent.scheduler.state().handles.insert(*handle as usize, thread);
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_join(handle: pthread_t, outcome: *mut *mut c_void) -> c_int {
    if let Some(thread) = current() {
        let other = thread.scheduler.state().handles.remove(&(handle as usize));
        other.into_iter().for_each(|other| thread.join(other));
    }
    type Signature = unsafe extern "C" fn(pthread_t, *mut *mut c_void) -> c_int;
    // SAFETY: The arguments are the caller's.
    unsafe { original!(c"pthread_join" as Signature)(handle, outcome) }
}

/// Keeps the calling thread, and all that it starts, on one of the cores that it may use: number
/// `choice` among them, or else the one that it is on. A failure only costs speed.
pub(crate) fn stay_on_core(choice: Option<usize>) {
    const CORES: usize = libc::CPU_SETSIZE as usize;
    // SAFETY: Both structures are plain data for which zero is valid, and each core is below `CORES`.
    unsafe {
        let mut cores: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&cores), &mut cores);
        let core = match choice {
            Some(choice) => (0..CORES).filter(|core| libc::CPU_ISSET(*core, &cores)).nth(choice),
            None => usize::try_from(libc::sched_getcpu()).ok(),
        };
        let Some(core @ ..CORES) = core else { return };
        libc::CPU_ZERO(&mut cores);
        libc::CPU_SET(core, &mut cores);
        libc::sched_setaffinity(0, size_of_val(&cores), &cores);
        // With this policy, a thread that is woken lets the one that woke it go to sleep first.
        libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
    }
}
