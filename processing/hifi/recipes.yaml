# The steps of each observing mode, by level. Modes that are processed alike share a group.
groups:
  - modes: [HifiPointModeDBS]
    levels:
      "0": [mkHifiTimeline, doHkCheck, doPointing]
      "0.5":
        - chains: WBS-*
          steps:
            [doWbsScanCount, mkWbsBadPixels, doWbsBadPixels, doWbsDark, doWbsNonLin,
             collectWbsCombs, mkWbsZero, doWbsZero, mkWbsFreq, doWbsFreq, doWbsSubbands]
      "1":
        [checkDataStructure, checkFreqGrid, checkPhases, mkFluxHotCold, doChannelWeights,
         doRefSubtract, doOffSubtract, doFluxHotCold, undoUpConversion, doVelocityCorrection]
      "2": [doCleanUp, doAntennaTemp, doSidebandGain, doConvertFrequency, doFreqGrid, doAvg, saveSubbands]
      "2.5": [doStitch, saveSpectrum]
