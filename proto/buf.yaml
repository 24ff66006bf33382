version: v2
lint:
  use:
    - STANDARD
    - COMMENTS
breaking:
  use:
    - FILE
  except:
    - FILE_SAME_GO_PACKAGE # The release had none, so Go users gave their own, which still wins.
