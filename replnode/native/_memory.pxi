# Loads, saves and pipelines spend much of their time waiting for memory. These hints shorten the
# wait and change no result: where they are not compiled in, the loops are only slower.

cdef extern from "Python.h":
    """
    #define BATCH_KEYS 64
    #if SIZEOF_VOID_P == 8 && PY_VERSION_HEX < 0x030F0000 && !defined(Py_GIL_DISABLED)
    #define KNOWS_DICT_LAYOUT 1
    #else
    #define KNOWS_DICT_LAYOUT 0
    #endif
    #ifdef __GNUC__
    #define prefetch_line __builtin_prefetch
    #else
    #define prefetch_line(address)
    #endif

    /* Fetch what finding these hashes will read, all at once and not one miss after another; with
       `objects`, the keys and values too. This follows the probe sequence and the table layout of
       CPython 3.11 to 3.14. */
    static void prefetch_probes(PyObject *dict, const Py_hash_t *hashes, size_t count, int objects) {
    #if KNOWS_DICT_LAYOUT
        const uint8_t *table = (const uint8_t *)((PyDictObject *)dict)->ma_keys;
        const uint8_t log2_slots = table[8], log2_slot_bytes = table[9] - log2_slots;
        if (log2_slot_bytes != 2) return; /* small enough for the cache */
        if (table[10]) return; /* str keys, whose entries are shorter */
        const size_t mask = ((size_t)1 << log2_slots) - 1;
        const int32_t *slots = (const int32_t *)(table + 32);
        const struct { Py_hash_t hash; char *key, *value; } *entries = (void *)(slots + mask + 1);
        struct { Py_hash_t hash; size_t slot, perturb; } probes[BATCH_KEYS], probe;
        for (size_t i = 0; i < count; i++) {
            probes[i].perturb = probes[i].hash = hashes[i];
            probes[i].slot = probes[i].perturb & mask;
            prefetch_line(slots + probes[i].slot);
        }
        for (int round = 0; count && round < 6; round++) {
            size_t colliding = 0;
            for (size_t i = 0; i < count; i++)
                if (slots[probes[i].slot] >= 0) prefetch_line(entries + slots[probes[i].slot]);
            for (size_t i = 0; i < count; i++) {
                probe = probes[i];
                const int32_t entry = slots[probe.slot];
                if (entry < 0) continue;
                if (objects && entries[entry].hash == probe.hash) {
                    prefetch_line(entries[entry].key);
                    prefetch_line(entries[entry].key + sizeof(PyBytesObject));
                    prefetch_line(entries[entry].value);
                    continue;
                }
                probe.perturb >>= 5;
                probe.slot = (probe.slot * 5 + probe.perturb + 1) & mask;
                prefetch_line(slots + probe.slot);
                probes[colliding++] = probe;
            }
            count = colliding;
        }
    #endif
    }

    /* The key at a fraction of the way through a dict's entries, borrowed; NULL for a hole. */
    static PyObject *entry_key(PyObject *dict, double fraction) {
    #if KNOWS_DICT_LAYOUT
        const uint8_t *table = (const uint8_t *)((PyDictObject *)dict)->ma_keys;
        const Py_ssize_t used = *(const Py_ssize_t *)(table + 24);
        const int has_hashes = !table[10];
        if (((PyDictObject *)dict)->ma_values || !used || !(0 <= fraction && fraction < 1))
            return NULL;
        PyObject *const *entries = (void *)(table + 32 + ((size_t)1 << table[9]));
        return entries[(Py_ssize_t)(fraction * used) * (2 + has_hashes) + has_hashes];
    #else
        return NULL;
    #endif
    }

    /* While `on`, a new arena of small objects gets its pages in one call, not a fault each, and a
       large dict's table, which is read at random, asks for huge pages. */
    #ifdef __linux__
    #include <sys/mman.h>
    #endif
    #ifdef MADV_POPULATE_WRITE
    static PyObjectArenaAllocator usual_arenas;
    static PyMemAllocatorEx usual_blocks;

    static void *huge_block(void *context, size_t size) {
        void *block = usual_blocks.malloc(context, size);
        const uintptr_t huge_page = 2 << 20, start = ((uintptr_t)block + huge_page) & -huge_page;
        if (block && size >= 2 * huge_page)
            madvise((void *)start, ((uintptr_t)block + size - start) & -huge_page, MADV_HUGEPAGE);
        return block;
    }

    static void *populated_arena(void *context, size_t size) {
        void *arena = usual_arenas.alloc(context, size);
        if (arena) madvise(arena, size, MADV_POPULATE_WRITE);
        return arena;
    }

    static void expect_growth(int on) {
        PyMemAllocatorEx blocks;
        PyMem_GetAllocator(PYMEM_DOMAIN_RAW, &blocks);
        if (blocks.malloc != huge_block) usual_blocks = blocks;
        blocks.malloc = on ? huge_block : usual_blocks.malloc;
        PyMem_SetAllocator(PYMEM_DOMAIN_RAW, &blocks);

        PyObjectArenaAllocator arenas;
        PyObject_GetArenaAllocator(&arenas);
        if (arenas.alloc != populated_arena) usual_arenas = arenas;
        arenas.alloc = on ? populated_arena : usual_arenas.alloc;
        PyObject_SetArenaAllocator(&arenas);
    }
    #else
    static void expect_growth(int on) {}
    #endif

    #ifdef __GLIBC__
    #include <malloc.h>
    #else
    #define malloc_trim(spare) 0
    #endif
    """
    enum: BATCH_KEYS
    void prefetch "prefetch_line"(const void*)
    void prefetch_probes(object dictionary, const Py_hash_t* hashes, size_t count, bint objects)
    enum: knows_dict_layout "KNOWS_DICT_LAYOUT"
    PyObject* entry_key(object dictionary, double fraction)
    void expect_growth(bint on)
    int malloc_trim(size_t spare)
    void PyObject_GC_UnTrack(void*)


KNOWS_DICT_LAYOUT = bool(knows_dict_layout)


def release_free_memory():
    """glibc keeps what is freed amid its heap, such as the tables that a dict has outgrown."""
    malloc_trim(0)


def key_at(entries, double fraction):
    """The key of the entry at `fraction` of a dict's positions, or None if that one is deleted."""
    if not isinstance(entries, dict):
        raise TypeError("expected a dict")
    cdef PyObject* key = entry_key(entries, fraction)
    return None if key == NULL else <object>key


cdef inline object untracked(object container):
    """Data holds no reference cycles, so the collector need never look at it."""
    PyObject_GC_UnTrack(<void*>container)
    return container
