package disk

import (
	"encoding/binary"
	"hash/fnv"
	"io"
	"os"
)

// bbolt trusts its pages. A bad pointer can send it into a recursion that no recover survives, a bad free list
// makes it overwrite live data, and a bad meta page makes it fall back to the commit before, forgetting a vote or
// a write without a word. So the shape of the file is checked before bbolt sees it.

// The layout of bbolt's file, version 2.
const (
	pageHeaderSize = 16 // id (8), flags (2), count (2), further pages (4)
	elementSize    = 16
	bucketSize     = 16 // root page (8), sequence (8)
	metaSumOffset  = 56

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketFlag   = 0x01
	longFreelist = 0xffff // as a count: the true one comes first

	maxDepth = 64
)

var native = binary.NativeEndian

// pageChecker shows that each page is reached at most once, and that each points only within the file.
type pageChecker struct {
	file io.ReaderAt
	used []bool
}

func checkPages(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return checkFile(file, info.Size())
}

func checkFile(file io.ReaderAt, size int64) error {
	if size < 2*pageSize {
		return damaged("%s is cut short", logName)
	}
	var root, freelist, pages, newest uint64
	for id := range int64(2) {
		meta := make([]byte, metaSumOffset+8)
		if _, err := file.ReadAt(meta, id*pageSize+pageHeaderSize); err != nil {
			return err
		}
		sum := fnv.New64a()
		sum.Write(meta[:metaSumOffset])
		if sum.Sum64() != native.Uint64(meta[metaSumOffset:]) || native.Uint32(meta[8:]) != pageSize {
			return badPage(uint64(id))
		}
		if commit := native.Uint64(meta[48:]); commit >= newest {
			root, freelist, pages, newest = native.Uint64(meta[16:]), native.Uint64(meta[32:]), native.Uint64(meta[40:]), commit
		}
	}
	if pages > uint64(size/pageSize) {
		return damaged("%s is cut short", logName)
	}
	c := &pageChecker{file: file, used: make([]bool, pages)}
	if err := c.checkTree(root, 0); err != nil {
		return err
	}
	return c.checkFreelist(freelist)
}

func badPage(id uint64) error { return damaged("%s: page %d is not valid", logName, id) }

func (c *pageChecker) claim(id uint64) bool {
	if id < 2 || id >= uint64(len(c.used)) || c.used[id] {
		return false
	}
	c.used[id] = true
	return true
}

// take claims and reads a page, with those that continue it.
func (c *pageChecker) take(id uint64) ([]byte, error) {
	if !c.claim(id) {
		return nil, badPage(id)
	}
	header := make([]byte, pageHeaderSize)
	if _, err := c.file.ReadAt(header, int64(id)*pageSize); err != nil {
		return nil, err
	}
	further := uint64(native.Uint32(header[12:]))
	for i := range further {
		if !c.claim(id + 1 + i) {
			return nil, badPage(id)
		}
	}
	if native.Uint64(header) != id {
		return nil, badPage(id)
	}
	page := make([]byte, (1+further)*pageSize)
	_, err := c.file.ReadAt(page, int64(id)*pageSize)
	return page, err
}

func (c *pageChecker) checkTree(id uint64, depth int) error {
	page, err := c.take(id)
	if err != nil {
		return err
	}
	return c.checkNode(id, page, depth)
}

func (c *pageChecker) checkNode(id uint64, page []byte, depth int) (err error) {
	flags, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if depth > maxDepth || pageHeaderSize+count*elementSize > len(page) || flags != leafPage && (flags != branchPage || count == 0) {
		return badPage(id)
	}
	for i := 0; i < count && err == nil; i++ {
		element := page[pageHeaderSize+i*elementSize:]
		field := func(n int) uint64 { return uint64(native.Uint32(element[4*n:])) }
		switch size := uint64(len(element)); {
		case flags == branchPage && field(0)+field(1) <= size: // key's offset and length, child
			err = c.checkTree(native.Uint64(element[8:]), depth+1)
		case flags == branchPage || field(1)+field(2)+field(3) > size: // flags, key's offset and length, value's length
			err = badPage(id)
		case field(0)&bucketFlag != 0:
			err = c.checkBucket(id, element[field(1)+field(2):][:field(3)], depth+1)
		}
	}
	return err
}

// checkBucket takes a bucket's header, which a small bucket's one leaf follows.
func (c *pageChecker) checkBucket(id uint64, value []byte, depth int) error {
	switch {
	case len(value) >= bucketSize && native.Uint64(value) != 0:
		return c.checkTree(native.Uint64(value), depth)
	case len(value) >= bucketSize+pageHeaderSize && native.Uint16(value[bucketSize+8:]) == leafPage:
		return c.checkNode(id, value[bucketSize:], depth)
	}
	return badPage(id)
}

func (c *pageChecker) checkFreelist(id uint64) error {
	page, err := c.take(id)
	if err != nil {
		return err
	}
	count, ids := uint64(native.Uint16(page[10:])), page[pageHeaderSize:]
	if count == longFreelist {
		count, ids = native.Uint64(ids), ids[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(ids)/8) {
		return badPage(id)
	}
	for i := range count {
		if !c.claim(native.Uint64(ids[8*i:])) {
			return badPage(id)
		}
	}
	return nil
}
