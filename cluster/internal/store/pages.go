package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"os"
)

// Bolt trusts its file. Given one bad root record it falls back on the other,
// quietly undoing the last transaction, and given a bad page it crashes on a
// goroutine where that cannot be caught. So the file's structure is checked
// here first. The layout is that of bolt's file format 2.
const (
	pageHeaderBytes = 16 // id:u64 flags:u16 count:u16 overflow:u32
	elementBytes    = 16 // branch: offset:u32 keySize:u32 page:u64; leaf: flags:u32 offset:u32 keySize:u32 valueSize:u32
	bucketBytes     = 16 // root:u64 sequence:u64, and then a page if root is zero

	branchPage, leafPage, metaPage = 1, 2, 4

	metaPageSize, metaRoot, metaPages, metaTxID, metaChecksum = 8, 16, 40, 48, 56 // offsets in a root record
)

var (
	native      = binary.NativeEndian
	errCutShort = errors.New("it is cut short")
)

type pageChecker struct {
	file     *os.File
	pageSize uint64
	pages    uint64
	seen     map[uint64]bool
}

func checkPages(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	c := pageChecker{file: f, seen: map[uint64]bool{0: true, 1: true}}

	// A root record lies within one disk sector, so a crash cannot tear it.
	var latest []byte
	for id := range uint64(2) {
		page := make([]byte, pageHeaderBytes+metaChecksum+8)
		if _, err := f.ReadAt(page, int64(id*c.pageSize)); err != nil {
			return errCutShort
		}
		meta, sum := page[pageHeaderBytes:], fnv.New64a()
		sum.Write(meta[:metaChecksum])
		if sum.Sum64() != native.Uint64(meta[metaChecksum:]) || native.Uint64(page) != id || native.Uint16(page[8:]) != metaPage {
			return errors.New("a root record fails its checksum")
		}
		if latest == nil || native.Uint64(meta[metaTxID:]) > native.Uint64(latest[metaTxID:]) {
			latest = meta
		}
		c.pageSize = uint64(native.Uint32(meta[metaPageSize:]))
	}
	c.pages = native.Uint64(latest[metaPages:])
	if _, err := f.ReadAt(make([]byte, 1), int64(c.pages*c.pageSize)-1); err != nil {
		return errCutShort
	}
	return guarded(func() error { return c.checkTree(native.Uint64(latest[metaRoot:]), nil, nil) })
}

// checkTree checks the pages from id down, whose keys must lie in [low, high).
func (c *pageChecker) checkTree(id uint64, low, high []byte) error {
	header := make([]byte, pageHeaderBytes)
	if _, err := c.file.ReadAt(header, int64(id*c.pageSize)); err != nil || native.Uint64(header) != id {
		return fmt.Errorf("page %d is not where it should be", id)
	}
	span := 1 + uint64(native.Uint32(header[12:]))
	for next := id; next < id+span; next++ {
		if next >= c.pages || c.seen[next] {
			return fmt.Errorf("page %d overlaps another", id)
		}
		c.seen[next] = true
	}
	page := make([]byte, span*c.pageSize)
	if _, err := c.file.ReadAt(page, int64(id*c.pageSize)); err != nil {
		return err
	}
	return c.checkElements(page, low, high)
}

// checkElements panics, for guarded to catch, if an element lies outside the page.
func (c *pageChecker) checkElements(page, low, high []byte) error {
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || count == 0) {
		return errors.New("a page is of the wrong kind")
	}
	for i := count - 1; i >= 0; i-- { // backwards, so that each key bounds the one before
		element := page[pageHeaderBytes+i*elementBytes:]
		location := element
		if kind == leafPage {
			location = element[4:]
		}
		data := element[native.Uint32(location):]
		key := data[:native.Uint32(location[4:])]
		if bytes.Compare(key, low) < 0 || high != nil && bytes.Compare(key, high) >= 0 {
			return errors.New("its keys are out of order")
		}

		var err error
		if kind == branchPage {
			err = c.checkTree(native.Uint64(element[8:]), key, high)
		} else if value := data[len(key):][:native.Uint32(element[12:])]; native.Uint32(element)&1 != 0 {
			err = c.checkBucket(value[:len(value):len(value)])
		}
		if high = key; err != nil {
			return err
		}
	}
	return nil
}

func (c *pageChecker) checkBucket(bucket []byte) error {
	if root := native.Uint64(bucket); root != 0 {
		return c.checkTree(root, nil, nil)
	}
	return c.checkElements(bucket[bucketBytes:], nil, nil)
}
