# Streams: the twins of the functions in `replnode.store.stream.blocks` and `.rows`, and of the
# check of a node in `replnode.rdb.read_streams`. Those modules describe the layouts.

from cpython.bytearray cimport PyByteArray_FromStringAndSize, PyByteArray_Resize

cdef enum:
    STREAM_ID_BYTES = 16
    BLOCK_LIVE = 32  # where a block's header has each count
    BLOCK_ADDED = 36
    BLOCK_ITEMS = 40
    BLOCK_HEADER_BYTES = 44
    BLOCK_FRAME_BYTES = 11
    BLOCK_LARGEST_BYTES = 1 << 30
    ENTRY_DELETED = 1
    ENTRY_SAME_NAMES = 2
    SPARE_BYTES = 1 << 16
    ROWS_CHUNK_BYTES = 4000

cdef struct EntryId:
    uint64_t ms
    uint64_t sequence

cdef struct BlockWalk:
    Span rest
    Span names
    int64_t name_count
    EntryId first_id
    # Of the entry that was taken last:
    uint8_t* flags
    EntryId id
    Span fields
    int64_t field_items


cdef inline EntryId load_entry_id(const uint8_t* at) noexcept:
    cdef EntryId id = EntryId(0, 0)
    cdef size_t index
    for index in range(8):
        id.ms, id.sequence = id.ms << 8 | at[index], id.sequence << 8 | at[8 + index]
    return id


cdef inline void store_entry_id(uint8_t* at, EntryId id) noexcept:
    cdef size_t index
    for index in range(8):
        at[7 - index] = <uint8_t>(id.ms >> 8 * index)
        at[15 - index] = <uint8_t>(id.sequence >> 8 * index)


cdef inline EntryId entry_id_of(bytes raw_id) except *:
    if len(raw_id) != STREAM_ID_BYTES:
        raise ValueError("expected a packed id")
    return load_entry_id(<const uint8_t*>bytes_start(<PyObject*>raw_id))


cdef inline bint id_below(EntryId left, EntryId right) noexcept:
    return left.ms < right.ms or (left.ms == right.ms and left.sequence < right.sequence)


cdef inline uint8_t* block_start(bytearray block) except NULL:
    if len(block) < BLOCK_HEADER_BYTES:
        raise ValueError("expected a block")
    return <uint8_t*>bytearray_start(<PyObject*>block)


cdef inline Span block_items(bytearray block) except *:
    return Span(block_start(block) + <size_t>BLOCK_HEADER_BYTES, len(block) - BLOCK_HEADER_BYTES)


cdef inline void add_to_count(uint8_t* at, int64_t change) noexcept:
    store_little(at, load_little(at, 4) + <uint64_t>change, 4)


cdef inline bint take_number(Span* body, int64_t* number) noexcept:
    cdef Item item
    if body.size >= 2 and body.start[0] < 0x80 and body.start[1] == 1:
        number[0] = take(body, 2)[0]
        return True
    if not take_item(body, &item) or item.text.start != NULL:
        return False
    number[0] = item.number
    return True


cdef inline bint skip_items(Span* body, int64_t count) noexcept:
    cdef Item item
    cdef size_t size
    while count > 0 and body.size:
        size = 1 if body.start[0] < 0x80 else body.start[0] - 0x7F
        if size <= 64 and size < body.size and body.start[size] == size:  # the two short forms
            take(body, size + 1)
        elif not take_item(body, &item):
            return False
        count -= 1
    return count == 0


cdef bint begin_walk(BlockWalk* walk, const uint8_t* first_id, Span items) noexcept:
    cdef int64_t zero
    walk.first_id, walk.rest = load_entry_id(first_id), items
    if not take_number(&walk.rest, &walk.name_count):
        return False
    walk.names = walk.rest
    return skip_items(&walk.rest, walk.name_count) and take_number(&walk.rest, &zero) and not zero


cdef int begin_block(BlockWalk* walk, bytearray block) except -1:
    if not begin_walk(walk, block_start(block), block_items(block)):
        raise ValueError("expected a block")


cdef inline bint take_entry(BlockWalk* walk) noexcept:
    """False at the end, and at anything unsound."""
    cdef int64_t flags, ms, sequence, item_count
    walk.flags = <uint8_t*>walk.rest.start
    if not take_number(&walk.rest, &flags) or flags != walk.flags[0] or flags > 3:
        return False
    if not take_number(&walk.rest, &ms) or not take_number(&walk.rest, &sequence):
        return False
    walk.id = EntryId(walk.first_id.ms + <uint64_t>ms, walk.first_id.sequence + <uint64_t>sequence)
    walk.field_items = walk.name_count
    if not flags & ENTRY_SAME_NAMES:
        if not take_number(&walk.rest, &item_count) or <uint64_t>item_count > walk.rest.size:
            return False
        walk.field_items = 2 * item_count
    walk.fields = walk.rest
    if not skip_items(&walk.rest, walk.field_items) or not take_number(&walk.rest, &item_count):
        return False
    return item_count == walk.field_items + (3 if flags & ENTRY_SAME_NAMES else 4)


cdef inline bint take_live_entry(BlockWalk* walk, EntryId low, EntryId high) noexcept:
    while take_entry(walk) and not id_below(high, walk.id):
        if not walk.flags[0] & ENTRY_DELETED and not id_below(walk.id, low):
            return True
    return False


cdef inline bytes take_text(Span* body):
    cdef Item item
    if not take_item(body, &item):
        raise ValueError("expected a block")
    return item_text(&item)


@cython.cdivision(True)
cdef bytes entry_id_text(EntryId id):
    cdef uint8_t[2 * INTEGER_TEXT_BYTES + 1] text
    cdef size_t part, start = sizeof(text)
    cdef uint64_t rest
    for part in range(2):
        rest = id.ms if part else id.sequence
        if part:
            start -= 1
            text[start] = c'-'
        while True:
            start -= 1
            text[start], rest = c'0' + rest % 10, rest // 10
            if not rest:
                break
    return copy_of(Span(&text[start], sizeof(text) - start))


def block_from_node(bytes first_id not None, bytes listpack not None):
    """None unless the node is sound, and written in the usual way."""
    cdef Span body, items
    cdef BlockWalk walk
    cdef EntryId last_id = entry_id_of(first_id)
    cdef int64_t live, deleted, live_found = 0, added = 0, item_count
    cdef Py_ssize_t claimed = open_listpack(listpack, &body)
    if claimed < 0 or not take_number(&body, &live) or not take_number(&body, &deleted):
        return None
    if not begin_walk(&walk, <const uint8_t*>bytes_start(<PyObject*>first_id), body):
        return None
    item_count = walk.name_count + 2
    while walk.rest.size:
        if not take_entry(&walk) or id_below(walk.id, last_id):
            return None
        if added and not id_below(last_id, walk.id):
            return None
        last_id, added = walk.id, added + 1
        live_found += not walk.flags[0] & ENTRY_DELETED
        item_count += walk.field_items + (4 if walk.flags[0] & ENTRY_SAME_NAMES else 5)
    if live != live_found or deleted != added - live:
        return None
    if claimed != item_count + 2 and claimed != LISTPACK_UNKNOWN_COUNT:
        return None
    cdef bytearray block = PyByteArray_FromStringAndSize(NULL, BLOCK_HEADER_BYTES + body.size)
    cdef uint8_t* start = block_start(block)
    store_entry_id(start, walk.first_id)
    store_entry_id(start + STREAM_ID_BYTES, last_id)
    store_little(start + BLOCK_LIVE, live, 4)
    store_little(start + BLOCK_ADDED, added, 4)
    store_little(start + BLOCK_ITEMS, item_count, 4)
    memcpy(start + BLOCK_HEADER_BYTES, body.start, body.size)
    return block


def take_nodes(bytes piece not None, size_t position, list blocks not None, uint64_t most):
    """Add the blocks of the usual nodes that follow. Returns the position after them."""
    cdef Span rest = span_of(<PyObject*>piece)
    cdef uint64_t _node
    if take(&rest, position) == NULL:
        raise IndexError(position)
    for _node in range(most):
        first_id = take_string(&rest)
        if first_id is None or len(first_id) != STREAM_ID_BYTES:
            break
        if blocks and not id_below(
            load_entry_id(block_start(blocks[-1]) + <size_t>STREAM_ID_BYTES), entry_id_of(first_id)
        ):
            break
        listpack = take_string(&rest)
        block = None if listpack is None else block_from_node(first_id, listpack)
        if block is None or not load_little(block_start(block) + <size_t>BLOCK_LIVE, 4):
            break
        blocks.append(block)
        position = len(piece) - rest.size
    return position


cdef inline Span finish_items(Listpack items) except *:
    """The items without the frame of a listpack. They last until the next is added."""
    cdef Span framed = items.finish()
    cdef size_t header_bytes = LISTPACK_HEADER_BYTES
    return Span(framed.start + header_bytes, framed.size - header_bytes - 1)


cdef int extend_block(bytearray block, Span items, size_t item_count) except -1:
    cdef size_t size = len(block)
    PyByteArray_Resize(block, size + items.size)
    memcpy(block_start(block) + size, items.start, items.size)
    add_to_count(block_start(block) + BLOCK_ITEMS, item_count)


cdef Listpack spare_items = None  # saves an allocation for each entry, unless one is large


def append_entry(
    list blocks not None,
    bytes raw_id not None,
    list fields not None,
    uint64_t max_entries,
    uint64_t max_bytes,
):
    global spare_items
    cdef EntryId first_id, id = entry_id_of(raw_id)
    cdef Listpack items = Listpack() if spare_items is None else spare_items
    spare_items = None
    cdef size_t index, grown = 0, field_bytes = 0, count = len(fields)
    items.add_integer(count // 2)
    for index in range(count):
        field_bytes += span_of(<PyObject*>fields[index]).size
        if not index % 2:
            items.add(span_of(<PyObject*>fields[index]))
    items.add_integer(0)
    cdef Span names = finish_items(items)
    if not 0 < max_bytes < BLOCK_LARGEST_BYTES:
        max_bytes = BLOCK_LARGEST_BYTES
    cdef bytearray block = blocks[-1] if blocks else None
    if (
        block is None
        or 0 < max_entries <= load_little(block_start(block) + BLOCK_ADDED, 4)
        or len(block) - BLOCK_HEADER_BYTES + BLOCK_FRAME_BYTES + field_bytes >= max_bytes
    ):
        if block is not None:
            blocks[-1] = bytearray(block)
        block = bytearray(raw_id + bytes(BLOCK_HEADER_BYTES - STREAM_ID_BYTES))
        extend_block(block, names, count // 2 + 2)
        blocks.append(block)
        grown = len(block)
    cdef uint8_t* start = block_start(block)
    cdef Span body = block_items(block)
    cdef bint same = body.size >= names.size and not memcmp(body.start, names.start, names.size)
    first_id = load_entry_id(start)
    items.add_integer(ENTRY_SAME_NAMES if same else 0)
    items.add_integer(<int64_t>(id.ms - first_id.ms))
    items.add_integer(<int64_t>(id.sequence - first_id.sequence))
    if not same:
        items.add_integer(count // 2)
    for index in range(count):
        if index % 2 or not same:
            items.add(span_of(<PyObject*>fields[index]))
    cdef size_t item_count = items.count
    items.add_integer(item_count)
    body = finish_items(items)
    extend_block(block, body, item_count + 1)
    start = block_start(block)
    store_entry_id(start + STREAM_ID_BYTES, id)
    add_to_count(start + BLOCK_LIVE, 1)
    add_to_count(start + BLOCK_ADDED, 1)
    if items.memory.capacity <= SPARE_BYTES:
        spare_items = items
    return grown + body.size


def read_entries(
    bytearray block not None,
    bytes raw_low not None,
    bytes raw_high not None,
    int64_t limit,
    list ids,
    list entries,
):
    cdef EntryId low = entry_id_of(raw_low), high = entry_id_of(raw_high)
    cdef BlockWalk walk, ahead
    cdef uint8_t[STREAM_ID_BYTES] raw_id
    cdef int64_t index, found = 0, skipped = 0
    cdef list fields, names = None
    cdef const uint8_t* start = block_start(block)
    cdef EntryId last_id = load_entry_id(start + <size_t>STREAM_ID_BYTES)
    begin_block(&walk, block)
    if limit < 0:
        ahead, skipped, limit = walk, limit, -limit
        if id_below(walk.first_id, low) or id_below(high, last_id):
            while take_live_entry(&ahead, low, high):
                skipped += 1
        else:
            skipped += load_little(start + <size_t>BLOCK_LIVE, 4)
    while found < limit and take_live_entry(&walk, low, high):
        if skipped > 0:
            skipped -= 1
            continue
        found += 1
        if ids is not None:
            store_entry_id(raw_id, walk.id)
            ids.append(copy_of(Span(&raw_id[0], STREAM_ID_BYTES)))
        if entries is None:
            continue
        if walk.flags[0] & ENTRY_SAME_NAMES:
            if names is None:  # with a place for each value
                names = [None] * (2 * walk.name_count)
                for index in range(walk.name_count):
                    names[2 * index] = take_text(&walk.names)
            fields = names[:]
            for index in range(walk.name_count):
                fields[2 * index + 1] = take_text(&walk.fields)
        else:
            fields = [take_text(&walk.fields) for index in range(walk.field_items)]
        entries.append((entry_id_text(walk.id), fields))
    return found


def delete_entries(
    bytearray block not None, bytes raw_low not None, bytes raw_high not None, int64_t limit
):
    cdef EntryId low = entry_id_of(raw_low), high = entry_id_of(raw_high)
    cdef BlockWalk walk
    cdef int64_t found = 0
    begin_block(&walk, block)
    while found < limit and take_live_entry(&walk, low, high):
        walk.flags[0] |= ENTRY_DELETED
        found += 1
    add_to_count(block_start(block) + BLOCK_LIVE, -found)
    return found


cdef struct RowPlace:
    Py_ssize_t index
    size_t offset
    uint8_t* row  # NULL unless the key is there


cdef inline Span chunk_at(list chunks, Py_ssize_t index, size_t width) except *:
    cdef bytearray chunk = chunks[index]
    if chunk is None or <size_t>len(chunk) < width:
        raise ValueError("expected a chunk of rows")
    return Span(<const uint8_t*>bytearray_start(<PyObject*>chunk), len(chunk))


@cython.cdivision(True)
cdef RowPlace place_row(list chunks, size_t width, Span key) except *:
    if not width or key.size > width:
        raise ValueError("the key is wider than a row")
    if not chunks or not key.size:
        return RowPlace(0, 0, NULL)
    cdef size_t middle, low = 0, high = len(chunks) - 1
    cdef Span chunk = chunk_at(chunks, high, width)
    cdef size_t last = chunk.size // width * width - width
    if memcmp(chunk.start + last, key.start, key.size) < 0:  # rows mostly come in order
        return RowPlace(high, last + width, NULL)
    while low < high:
        middle = (low + high + 1) // 2
        if memcmp(chunk_at(chunks, middle, width).start, key.start, key.size) <= 0:
            low = middle
        else:
            high = middle - 1
    cdef RowPlace place = RowPlace(low, 0, NULL)
    chunk = chunk_at(chunks, low, width)
    low, high = 0, chunk.size // width
    while low < high:
        middle = (low + high) // 2
        if memcmp(chunk.start + middle * width, key.start, key.size) < 0:
            low = middle + 1
        else:
            high = middle
    place.offset = low * width
    if low < chunk.size // width and not memcmp(chunk.start + place.offset, key.start, key.size):
        place.row = <uint8_t*>chunk.start + place.offset
    return place


def locate_row(list chunks not None, size_t width, bytes key not None):
    cdef RowPlace place = place_row(chunks, width, span_of(<PyObject*>key))
    return place.index, place.offset


def find_row(list chunks not None, size_t width, bytes key not None, bint remove):
    cdef RowPlace place = place_row(chunks, width, span_of(<PyObject*>key))
    if place.row == NULL:
        return None
    row = copy_of(Span(place.row, width))
    cdef size_t size = len(chunks[place.index]) - width
    if remove and size:
        memmove(place.row, place.row + width, size - place.offset)
        PyByteArray_Resize(chunks[place.index], size)
    elif remove:
        del chunks[place.index]
    return row


def add_rows(list chunks not None, size_t width, size_t key_bytes, bytes rows not None):
    cdef Span rest = span_of(<PyObject*>rows)
    cdef RowPlace place
    cdef bytearray chunk
    cdef uint8_t* at
    cdef size_t size, added = 0
    cdef const uint8_t* row
    while (row := take(&rest, width)) != NULL:
        place = place_row(chunks, width, Span(row, key_bytes))
        if place.row != NULL:
            continue
        added += 1
        chunk = chunks[place.index] if chunks else bytearray()
        size = len(chunk)
        is_last = place.index == len(chunks) - 1 and place.offset == size
        if not size or (is_last and size >= ROWS_CHUNK_BYTES):
            chunks.append(PyByteArray_FromStringAndSize(<const char*>row, width))
            continue
        PyByteArray_Resize(chunk, size + width)
        at = <uint8_t*>bytearray_start(<PyObject*>chunk) + place.offset
        memmove(at + width, at, size - place.offset)
        memcpy(at, row, width)
        if size + width >= 2 * ROWS_CHUNK_BYTES:
            size = (size + width) // width // 2 * width
            chunks[place.index : place.index + 1] = [chunk[:size], chunk[size:]]
    return added


def replace_ends(
    list chunks not None,
    size_t width,
    size_t key_bytes,
    bytes keys not None,
    bytes old not None,
    bytes new not None,
):
    cdef Span rest = span_of(<PyObject*>keys)
    cdef size_t size = len(old)
    cdef const uint8_t* key
    cdef uint8_t* row
    if size > width or size != <size_t>len(new):
        raise ValueError("the ends do not fit")
    while (key := take(&rest, key_bytes)) != NULL:
        row = place_row(chunks, width, Span(key, key_bytes)).row
        if row == NULL or memcmp(row + width - size, <const char*>old, size):
            return False
        memcpy(row + width - size, <const char*>new, size)
    return True
